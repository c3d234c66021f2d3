"""The tasks that the stages declare, as Nipype nodes and workflows."""

from dataclasses import dataclass
from pkgutil import resolve_name

from nipype import Node, Workflow

from hydiprep.planning import Plan
from hydiprep.stages import all_stages
from hydiprep.stages.spec import Needs, Stage, Task, Upstream
from hydiprep.workflows.wiring import make_node


@dataclass(frozen=True)
class BuiltTask:
    """Each input of ``work`` in ``needs`` takes an output of another task, or a list of them."""

    name: str
    work: Node | Workflow
    needs: Needs


def build_tasks(plan: Plan) -> list[BuiltTask]:
    """Return the plan's tasks in an order in which each follows those that it needs."""
    built, upstream = [], Upstream()
    for stage in all_stages():
        if not stage.is_active(plan.runs):
            continue
        tasks = list(stage.tasks(plan, upstream))
        built += [_build(stage, task, plan) for task in tasks]
        upstream.maps += [(task.name, output) for task in tasks for output in task.maps]
        if stage.gives_labels:
            upstream.labelling[stage.name] = [task.name for task in tasks]
    return built


def _build(stage: Stage, task: Task, plan: Plan) -> BuiltTask:
    maker = resolve_name(stage.work)
    if isinstance(maker, type):
        work = make_node(maker, task.name, plan.settings, **task.inputs)
    else:
        work = maker(plan, task)
    taken = {field: port for field, port in task.may_take.items() if work.inputs.trait(field)}
    return BuiltTask(task.name, work, {**taken, **task.needs})
