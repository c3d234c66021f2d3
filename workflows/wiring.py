"""Connecting nodes by the names of their fields."""

from collections.abc import Iterable, Mapping
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from hydiprep.interfaces.ports import result_traits
from hydiprep.settings import Settings

Source = tuple[Any, Any]  # a node and one of its outputs
SERIES = ("dwi_file", "bval_file", "bvec_file", "mask_file", "metadata_file")


def make_node(interface: type, name: str, settings: Settings | None = None, **inputs: Any) -> Node:
    """Return a node with those inputs that are not None, and the settings that it has a use for."""
    node = Node(interface(), name=name)
    values: dict[str, Any] = {}
    if settings:
        shells = {
            "b0_threshold": settings.b0_threshold,
            "shell_tolerance": settings.shell_tolerance,
        }
        for field, value in (shells | settings.model_options).items():
            if node.inputs.trait(field):
                values[field] = value
    values |= inputs
    node.inputs.trait_set(**{field: value for field, value in values.items() if value is not None})
    return node


def ports(name: str, fields: Iterable[str]) -> Node:
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name=name)


def outputs_of(node: Node, *fields: str) -> dict[str, Source]:
    return {field: (node, field) for field in fields}


def nodes_of(work: Node | Workflow) -> list[Node]:
    if isinstance(work, Workflow):
        return [work.get_node(name) for name in work.list_node_names()]
    return [work]


def results_of(work: Node | Workflow) -> dict[str, Any]:
    """Return the trait of each output that is a derivative, by its name."""
    specs = (node.interface.output_spec for node in nodes_of(work))
    return {port: trait for spec in specs for port, trait in result_traits(spec).items()}


def feed(workflow: Workflow, node: Node, sources: Mapping[str, Source]) -> None:
    """Connect each source to the input of its name, if the node has one."""
    for field, (source, output) in sources.items():
        if field in node.inputs.copyable_trait_names():
            workflow.connect(source, output, node, field)


def gather(workflow: Workflow, name: str, sources: list[Source]) -> Source:
    """Join files, and lists of them, into one list. An output that is absent adds nothing."""
    node = Node(Merge(len(sources), ravel_inputs=True), name=name, run_without_submitting=True)
    feed(workflow, node, {f"in{number}": source for number, source in enumerate(sources, start=1)})
    return node, "out"
