"""What all parts of one multistage solve share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import SolverError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage.sddp import Map
from pyscpb.runtime import threads
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.runtime.workers import Workers
from pyscpb.solvers.oracle import Failure


@dataclass(frozen=True)
class Run:
    graph: PolicyGraph
    options: Options
    risk: NestedCVaR | None
    shown: Indicators  # the figures that are kept of each simulated path
    monitor: Monitor
    deadline: Deadline
    threads: Map  # for the short tasks of one stage, which would not pay for a journey
    workers: Map  # for whole paths and trees

    @property
    def certifies(self) -> bool:
        return self.options.certifies and self.risk is None


@contextmanager
def workers_for(graph: PolicyGraph, options: Options) -> Iterator[tuple[Map, Map]]:
    """Yield the `threads` and the `workers` of a run."""
    count = options.workers or (threads.cores() if graph.is_linear else 1)
    with ExitStack() as stack:
        near = far = stack.enter_context(Workers(count, None, True))
        if options.executor is not None:
            far = stack.enter_context(Workers(options.workers, options.executor, True))
        try:
            yield near.map, far.map
        except Failure as failure:
            raise SolverError(
                f"The solve of a stage failed, also when tried again: {failure}. Look for "
                "a logarithm "
                "or a root whose argument can reach 0, and for numbers that are far apart."
            ) from failure
