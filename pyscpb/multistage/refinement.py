"""More cuts where a user asks for the cost to go, which may be far from any trained state."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.indicators import IndicatorList
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.sddp import SDDP, Visits, distinct_rows
from pyscpb.multistage.training import Training
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Run

Points = dict[int, tuple[Array, Array]]  # by node, some regimes with the states that go with them

_MOST_ITERATIONS, _FEWEST_ITERATIONS = 40, 2
_PATHS = 16  # of an iteration, from all points together
_SETTLED, _CALM_ITERATIONS = 2e-4, 2  # the relative change of the values, and how often in a row
_WORK_SHARE = 0.05  # of the default budget of a training


@contextmanager
def adopting(
    graph: PolicyGraph, policy: MultistagePolicy, risk: RiskMeasure | None
) -> Iterator[Training]:
    """Open a training that goes on from a copy of a policy's cuts."""
    none = IndicatorList().finished()
    with Run(Options(gap=None, risk=risk, progress=False), threads_pay=graph.is_compiled) as run:
        training = Training(MultistageContext(run, graph, none, none), may_decompose=False)
        training.adopt(policy)
        yield training


def refine(training: Training, ask: Callable[[MultistagePolicy], tuple[Array, Points]]) -> None:
    """Add cuts until the answers settle. `ask` gives the values, and the points behind them."""
    method, calm = training.method, 0
    budget = _WORK_SHARE * method.graph.problem.tuning.training_work / method.graph.size
    values, points = ask(training.policy())
    for iteration in range(_MOST_ITERATIONS):
        if (
            not points
            or calm == _CALM_ITERATIONS
            or (iteration >= _FEWEST_ITERATIONS and method.solves > budget)
        ):
            return
        _iterate(method, points, iteration)
        before, (values, points) = values, ask(training.policy())
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(np.abs(values - before)).max()
        calm = (calm + 1) * bool(
            change <= _SETTLED * np.abs(values[np.isfinite(values)]).max(initial=0.0)
        )


def _iterate(method: SDDP, points: Points, iteration: int) -> None:
    """Follow the cuts on from one node's points. Sweep back through those and all points."""
    first = list(points)[iteration % len(points)]
    rows = np.arange(max(_PATHS, len(points[first][0])) if len(points) == 1 else _PATHS)
    regimes, states = (each[(rows + iteration * _PATHS) % len(each)] for each in points[first])
    visits = method.forward(method.outcomes, regimes, states, first)
    if method.graph.is_cyclic:
        method.iterate(_PATHS)
    trials = method.trials_of(visits)
    for number, (regimes, states) in points.items():
        for regime, own in Visits(regimes, regimes, states, regimes).points().items():
            trials[number][regime] = distinct_rows(
                np.vstack([own, trials[number].get(regime, own)])
            )
    method.sweep(trials)
