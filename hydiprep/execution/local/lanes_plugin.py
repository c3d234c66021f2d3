"""A Nipype plugin that runs each node in a lane as soon as its inputs are there.

MultiProc polls, starts its processes afresh, and leaves a node's cores idle while that node is in
a serial part.
"""

import traceback
from contextlib import closing, suppress

import networkx
from nipype import Node
from nipype.pipeline.plugins.base import PluginBase
from nipype.pipeline.plugins.tools import report_crash

from hydiprep.errors import explain
from hydiprep.execution.local.lanes import Lanes


class LanesPlugin(PluginBase):
    """Its ``plugin_args`` are ``lanes``, ``n_procs`` and ``status_callback``."""

    def run(self, graph: networkx.DiGraph, config: dict, updatehash: bool = False) -> None:
        nodes = _by_urgency(graph)
        numbers = {node: number for number, node in enumerate(nodes)}
        awaited = dict(graph.in_degree)
        ready, errors = [numbers[node] for node in nodes if not awaited[node]], []
        lanes = Lanes(
            lambda k: _attempt(nodes[k]), self.plugin_args["lanes"], self.plugin_args["n_procs"]
        )
        with closing(lanes):
            for number, error in lanes.run(
                ready, lambda k: self._status_callback(nodes[k], "start")
            ):
                self._status_callback(nodes[number], "exception" if error else "end")
                errors += [error] if error else []
                for node in () if error else graph.successors(nodes[number]):
                    awaited[node] -= 1
                    ready += [] if awaited[node] else [numbers[node]]
                ready.sort()
                if errors and config["execution"]["stop_on_first_crash"]:
                    ready.clear()
        if errors:
            raise errors[0]


def _attempt(node: Node) -> RuntimeError | None:
    try:
        node.run()
    except Exception as error:
        # Not every exception can be sent back.
        plain = RuntimeError(explain(error))
        plain.add_note(traceback.format_exc())
        with suppress(OSError):
            report_crash(node)
        return plain
    return None


def _by_urgency(graph: networkx.DiGraph) -> list[Node]:
    """Put first what saves finished work, and then the nodes that the longest chains wait for."""
    chains: dict[Node, int] = {}
    for node in reversed(list(networkx.topological_sort(graph))):
        chains[node] = 1 + max((chains[other] for other in graph.successors(node)), default=0)
    return sorted(chains, key=lambda node: (chains[node] > 1, -chains[node], node.fullname))
