"""The solves along an efficient frontier."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyscpb.errors import ModelError
from pyscpb.methods.settings import Auto
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.results.result import Result
from pyscpb.runs.solve import solve
from pyscpb.stage.labels import Caption
from pyscpb.transforms.risk import CVaR


def trace_frontier(
    problem: Problem,
    level: float,
    weights: Iterable[float],
    options: Options,
    captions: dict[str, Caption],
) -> Iterator[Result]:
    """Ctrl-C ends the frontier with the point that it interrupts."""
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
        result = solve(problem, Auto(), replace(options, risk=risk), start)
        yield replace(result, captions=captions)
        if result.status == "interrupted":
            return
        start = problem.first_labels.completed(np.array(list(result.decision.values())))
