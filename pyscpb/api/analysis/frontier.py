"""The solves along an efficient frontier."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyscpb.core.errors import ModelError
from pyscpb.core.stage.labels import Caption
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.twostage.methods.method import Auto
from pyscpb.twostage.solve import solve


def trace_frontier(
    problem: Problem,
    level: float,
    weights: Iterable[float],
    options: Options,
    captions: dict[str, Caption],
) -> Iterator[Result]:
    """Yield the result under `CVaR(level, weight)` for each weight, each started from the last.

    Ctrl-C ends the frontier with the point that it interrupts, if that has a decision.
    """
    if (
        isinstance(weights, str)
        or not isinstance(weights, Iterable)
        or not (risks := [CVaR(level, each) for each in weights])
    ):
        raise ModelError(
            f"weights must list the weights of CVaR, as in [0, 0.5, 2], not {weights!r}."
        )
    start = None
    for risk in risks:
        try:
            result = solve(problem, Auto(), replace(options, risk=risk), start)
        except KeyboardInterrupt:
            if start is None:
                raise
            return
        yield replace(result, captions=captions)
        if result.status == "interrupted":
            return
        start = problem.first_labels.completed(np.array(list(result.decision.values())))
