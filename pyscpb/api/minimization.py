"""`minimize`: stochastic approximation for min E[F(x, ξ)] + h(x), on NumPy callables."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer, one_of, positive
from pyscpb.core.deadline import now
from pyscpb.core.errors import ModelError
from pyscpb.results.record import Estimate, Status
from pyscpb.solvers.projection.closed_form import L1, Ball, Box, Simplex
from pyscpb.statistics.intervals import summarise
from pyscpb.twostage.sa.composite import (
    CallableOracle,
    Composite,
    Prox,
    checked_prox,
    pilot_distance,
    vector,
)
from pyscpb.twostage.sa.paper import PaperOutput, run
from pyscpb.twostage.sa.settings import PAPER_METHODS, PaperMethod

_READY_MAPS = (Box, Simplex, Ball, L1)
_NO_STEP = 1e-12  # with it a proximal map only moves a point into the domain of h
_QUICK_SAMPLES = 100  # for the objective, after Ctrl-C or the time limit


@dataclass(frozen=True, eq=False)
class Minimum:
    """The result of `minimize`: the point `x` that was found, and its objective.

    `objective` comes from fresh draws. It includes h, unless the proximal map is the user's own.
    `samples` counts the oracle calls spent on finding `x`. `details` holds the constants used.
    """

    x: Array
    objective: Estimate
    samples: int
    status: Status
    details: dict[str, Any] = field(repr=False)

    @property
    def decision(self) -> Array:
        return self.x


def minimize(
    oracle: Callable[[Array, Any], tuple[float, ArrayLike]],
    sample: Callable[[np.random.Generator], Any],
    prox: Prox | None,
    start: ArrayLike,
    *,
    method: str | PaperMethod = "scpb1",
    max_samples: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    evaluation_samples: int = 1000,
    confidence: float = 0.95,
) -> Minimum:
    """Minimise E[F(x, ξ)] + h(x), where F is convex in x and h is convex.

    oracle: `oracle(x, xi)` returns F(x, ξ) and a subgradient in x.
    sample: `sample(rng)` draws one ξ, of any type, from a NumPy generator.
    prox: `Box`, `Simplex`, `Ball` or `L1`; None for h = 0; or `prox(point, stepsize)`, which
        returns the u that minimises h(u) + ‖u − point‖² / (2 stepsize).
    start: a vector. One outside the domain of h is moved into it.
    method: "scpb1", "scpb2", "rsa" or "sda", or an `SCPB`, `RSA` or `SDA` with its own settings.
    max_samples: a cap on the oracle calls that find x. The method's length is fitted to it.
    evaluation_samples: further draws, which estimate the objective at x.

    The stepsize comes from the diameter of the domain. Where that is infinite or unknown, and
    the method does not give one, a short pilot run finds a distance to use in its place.
    Ctrl-C returns the work so far.
    """
    if not isinstance(method, PaperMethod):
        one_of("minimize's method", method, *PAPER_METHODS)
        method = PAPER_METHODS[method]
    prox = Box() if prox is None else prox
    for name, given in (("oracle", oracle), ("sample", sample), ("prox", prox)):
        if not callable(given) or isinstance(given, type):
            raise ModelError(f"{name} must be a function or a callable object, not {given!r:.80}.")
    budget = None if max_samples is None else integer("max_samples", max_samples)
    seconds = math.inf if time_limit is None else positive("time_limit", time_limit)
    evaluation_samples = integer("evaluation_samples", evaluation_samples, least=2)
    if positive("confidence", confidence) >= 1:
        raise ModelError(f"confidence must be below 1, such as 0.95, not {confidence!r}.")
    search, probing, evaluating = np.random.default_rng(integer("seed", seed, least=0)).spawn(3)

    point = vector("start", start)
    diameter = prox.diameter(len(point)) if isinstance(prox, _READY_MAPS) else math.inf
    step = prox if isinstance(prox, _READY_MAPS) else checked_prox(prox)
    point = step(point, _NO_STEP)
    draws = CallableOracle(oracle, sample, search)
    deadline = now() + seconds

    def random_point() -> Array:
        offset = probing.standard_normal(len(point)) * (diameter / math.sqrt(len(point)))
        return step(point + offset, _NO_STEP)

    def in_time(calls: int = 0, estimate: float = 0.0) -> bool:
        return now() < deadline

    problem = Composite(draws, step, point, lambda: diameter, random_point, budget, in_time)
    try:
        if math.isinf(diameter) and method.needs_scale:
            diameter = method.diameter or pilot_distance(problem)
        left = None if budget is None else budget - draws.calls
        outcome = run(method, replace(problem, budget=left))
    except KeyboardInterrupt:
        outcome = PaperOutput(point, draws.calls, False, {}, interrupted=True)

    status: Status = "finished"
    if not outcome.complete and draws.calls == budget and not outcome.interrupted:
        status = "sample_limit"
    elif not outcome.complete:
        status = "interrupted" if outcome.interrupted else "time_limit"
        evaluation_samples = min(evaluation_samples, _QUICK_SAMPLES)
    h = prox.value(outcome.point) if isinstance(prox, L1) else 0.0
    fresh = CallableOracle(oracle, sample, evaluating)
    values: list[float] = []
    with suppress(KeyboardInterrupt):
        while len(values) < evaluation_samples:
            values.append(fresh(outcome.point)[0] + h)
    if len(values) < evaluation_samples:
        status = "interrupted"
    objective = _estimate(values, confidence)
    return Minimum(outcome.point, objective, draws.calls, status, outcome.details)


def _estimate(values: list[float], confidence: float) -> Estimate:
    if len(values) < 2:
        return Estimate(math.nan, -math.inf, math.inf, confidence, len(values))
    # Independent draws are batches of one.
    return summarise(np.array(values)[:, None], confidence).for_user(1.0, confidence)
