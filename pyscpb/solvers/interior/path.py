"""Following the central path by Mehrotra's (1992) predictor-corrector method.

Gondzio's (1996) centrality correctors lengthen each step, and every corrector enters with the
weight that allows the longest one (Colombo and Gondzio, 2008).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.interior.records import (
    ACTIVE,
    AIM,
    BOUND,
    COST,
    CROSS_PRODUCTS,
    DUAL_BLOCKING,
    DUAL_DAMPING,
    DUAL_LENGTH,
    DUAL_PRODUCTS,
    DUAL_WEIGHT,
    FEASIBILITY,
    GONDZIO,
    LIMITS,
    MEHROTRA,
    PREDICTOR,
    PRIMAL_BLOCKING,
    PRIMAL_DAMPING,
    PRIMAL_LENGTH,
    PRIMAL_PRODUCTS,
    PRIMAL_WEIGHT,
    PRODUCTS,
    SETTINGS,
    TARGET,
    VIOLATION,
    WEIGHTS,
)

# Added to the diagonal of the system, in scaled units. They keep it regular at a free variable and
# at dependent equalities. The first is as small as rounding allows, since it slows a long stage.
_PRIMAL_DAMPING, _DUAL_DAMPING = 1e-13, 1e-9
# A violation past the first number that a step has not lessened shows rounding errors. The primal
# damping then grows, up to the second. Both change once the products are a small share of the cost.
_EARLY_ROUNDING, _LATE_ROUNDING, _LATE = (1e-6, 1e-10), (3e-8, 1e-7), 1e-4
_CORRECTORS = 4  # of Gondzio's, at most
_GAIN, _KEPT = 1.01, 0.9  # of the step, that one of them must gain, and one for feasibility keep
_FEW_ROWS = 50
_FEASIBLE = 1e-8  # a violation that needs no correction of its own
# A problem has stalled if its steps average less than this, or its products have vanished beside
# its cost. It diverges if its figures grow by the next factor.
_STALLED, _VANISHED, _DIVERGED = 0.004, 1e-15, 1e10
_MOST_ITERATIONS = 800  # a year of hours takes about 150
# The `Progress.error` at which a problem is solved, and the one that will do if it stalls first.
SOLVED, NEARLY_SOLVED = 2e-10, 5e-8
_LENGTHS, _WEIGHTS = slice(PRIMAL_LENGTH, DUAL_LENGTH + 1), slice(PRIMAL_WEIGHT, DUAL_WEIGHT + 1)


@dataclass(frozen=True)
class Style:
    """How boldly the path is followed.

    Attributes:
        floors: The start's least slack and dual, over their typical sizes after one Newton step.
        to_the_edge: The share of the longest step that is taken. It nears 1 as the steps grow.
        long_enough: A step that needs no corrector.
    """

    floors: tuple[float, float]
    to_the_edge: float
    long_enough: float

    @staticmethod
    def of(stage: Stage) -> Style:
        """On a large stage, steps are short unless the iterates stay central.

        There, large slacks and small duals are soon feasible on both sides, which an early plan
        and an early bound need.
        """
        is_small = stage.rows < _FEW_ROWS
        return Style((1.0, 0.1), 0.99, 0.2) if is_small else Style((30.0, 0.003), 0.8, 0.9)


class System(ABC):
    """The Newton systems of some independent problems, which take their steps together.

    Each call takes a row of settings for each problem, and returns a row of figures.
    """

    style: Style
    is_linear: bool  # otherwise the primal and the dual step have one length

    @abstractmethod
    def move(self, settings: Array) -> Array:
        """Accept the last correction, take the step, and measure the new point."""

    @abstractmethod
    def predict(self, settings: Array) -> Array:
        """Factorise, and find the direction straight to the optimum."""

    @abstractmethod
    def correct(self, settings: Array) -> Array:
        """Accept the last correction, and find the next."""

    @abstractmethod
    def sizes(self) -> Array:
        """Return `Group.sizes` for each problem."""

    @abstractmethod
    def move_inside(self, floors: Array) -> None:
        """Raise each problem's slacks and duals to its two floors."""


@dataclass(frozen=True)
class Progress:
    """Where each problem stands. The caller clears `is_active` for those that are to stop.

    `cost` is that of a point whose largest relative `violation` of a row is given. No point that
    satisfies the rows costs less than `bound`. `products` is the sum of the slacks times the duals.
    """

    cost: Array
    bound: Array
    violation: Array
    products: Array
    is_active: Array

    @property
    @np.errstate(invalid="ignore")
    def error(self) -> Array:
        """The larger of the violation and the relative gap, or infinity."""
        gap = np.abs(self.cost - self.bound) / (1 + np.abs(self.cost))
        return np.nan_to_num(np.maximum(gap, self.violation), nan=np.inf, posinf=np.inf)


def central_path(system: System, is_active: Array) -> Iterator[Progress]:
    """Yield the progress after each iteration, until every problem has stopped or stalled.

    An infeasible or unbounded problem stalls, with an error that stays large.
    """
    settings = np.zeros((len(is_active), SETTINGS))
    settings[:, ACTIVE] = is_active
    settings[:, PRIMAL_DAMPING], settings[:, DUAL_DAMPING] = _PRIMAL_DAMPING, _DUAL_DAMPING
    _start(system, settings)
    pace, largest, before = np.ones(len(is_active)), None, np.inf
    for _ in range(_MOST_ITERATIONS):
        figures = system.move(settings).copy()
        cost, bound, violation, products = figures[:, [COST, BOUND, VIOLATION, PRODUCTS]].T
        yield Progress(cost, bound, violation, products, is_active)
        size = 1 + np.abs(cost) + products
        largest = _DIVERGED * size if largest is None else largest
        has_vanished = (products < _VANISHED * size) & (figures[:, LIMITS] > 0)
        is_active &= (pace > _STALLED) & (size < largest) & ~has_vanished
        if not is_active.any():
            return
        settings[:, ACTIVE] = is_active
        _adapt_damping(settings, violation, before, products < _LATE * size)
        before = violation
        with np.errstate(all="ignore"):  # a problem that diverges is stopped above
            _find_step(system, settings, figures)
        pace = 0.7 * pace + 0.3 * settings[:, _LENGTHS].min(axis=1)


def _start(system: System, settings: Array) -> None:
    """Take a full Newton step, which shows the sizes of things, and move back inside."""
    system.move(settings)
    settings[:, _LENGTHS] = settings[:, _WEIGHTS] = 1.0
    system.predict(settings)
    system.move(settings)
    sizes = system.sizes()
    typical = np.sqrt(sizes[:, 1:] / sizes[:, :1].clip(min=1))
    system.move_inside(np.array(system.style.floors) * np.nan_to_num(typical).clip(min=1.0))
    settings[:, _LENGTHS] = settings[:, _WEIGHTS] = 0.0


def _adapt_damping(
    settings: Array, violation: Array, before: Array | float, is_late: Array
) -> None:
    """Damp more after a step that has removed less than half the violation that it should."""
    least, most = np.where(is_late[:, None], _LATE_ROUNDING, _EARLY_ROUNDING).T
    is_rounded = violation > np.maximum((1 - settings[:, PRIMAL_LENGTH] / 2) * before, least)
    damping = settings[:, PRIMAL_DAMPING] * np.where(is_rounded, 100.0, np.where(is_late, 1.0, 0.5))
    settings[:, PRIMAL_DAMPING] = damping.clip(_PRIMAL_DAMPING, most)


def _find_step(system: System, settings: Array, measured: Array) -> None:
    """Leave a direction in the system, and its step lengths in the settings."""
    is_active, products = settings[:, ACTIVE] > 0, measured[:, PRODUCTS]
    settings[:, AIM], settings[:, _LENGTHS] = PREDICTOR, 1.0
    figures = system.predict(settings)
    primal, dual = _lengths(system, figures)[:, :, 0].T
    left = products + primal * figures[:, PRIMAL_PRODUCTS] + dual * figures[:, DUAL_PRODUCTS]
    left += primal * dual * figures[:, CROSS_PRODUCTS]
    centring = np.nan_to_num((left / products) ** 3).clip(0.0, 1.0)

    settings[:, AIM], settings[:, _WEIGHTS] = MEHROTRA, 1.0
    settings[:, TARGET] = centring * products / measured[:, LIMITS].clip(min=1)
    trials = _lengths(system, system.correct(settings))
    settings[:, _WEIGHTS] = 1 - trials.argmax(axis=2) / WEIGHTS
    lengths = _centred(system, settings, is_active, trials.max(axis=2))

    share = (1 - centring[:, None]).clip(system.style.to_the_edge, 0.9995)
    is_off = (measured[:, VIOLATION] > _FEASIBLE) | ~np.isfinite(measured[:, BOUND])
    lengths = _made_feasible(system, settings, is_active & is_off, lengths, share)
    settings[:, ACTIVE], settings[:, _LENGTHS] = is_active, share * lengths


def _centred(system: System, settings: Array, chosen: Array, lengths: Array) -> Array:
    """Add Gondzio's correctors for as long as they lengthen the steps, and return the lengths."""
    settings[:, AIM] = GONDZIO
    for _ in range(_CORRECTORS):
        if not (chosen := chosen & (lengths.min(axis=1) < system.style.long_enough)).any():
            break
        settings[:, ACTIVE], settings[:, _LENGTHS] = chosen, (1.5 * lengths + 0.4).clip(max=1.0)
        trials = _lengths(system, system.correct(settings))
        gains = chosen[:, None] & (trials.max(axis=2) > _GAIN * lengths)
        settings[chosen, _WEIGHTS] = (gains * (1 - trials.argmax(axis=2) / WEIGHTS))[chosen]
        lengths, chosen = np.where(gains, trials.max(axis=2), lengths), gains.any(axis=1)
    return lengths


def _made_feasible(
    system: System, settings: Array, chosen: Array, lengths: Array, share: Array
) -> Array:
    """Remove the part of the residuals that a short step would leave, if that hardly shortens it.

    On a long stage most steps are short, so that a plan and a bound would otherwise come last.
    """
    if not (chosen := chosen & (lengths.min(axis=1) < system.style.long_enough)).any():
        return lengths
    settings[:, AIM], settings[:, ACTIVE] = FEASIBILITY, chosen
    settings[:, _LENGTHS] = 1 / (share * lengths).clip(min=1e-3) - 1
    trials = _lengths(system, system.correct(settings))
    allowed = trials >= _KEPT * lengths[..., None]
    gains, best = chosen[:, None] & allowed.any(axis=2), allowed.argmax(axis=2)
    settings[chosen, _WEIGHTS] = (gains * (1 - best / WEIGHTS))[chosen]
    reached = np.take_along_axis(trials, best[..., None], axis=2)[..., 0]
    return np.where(gains, np.minimum(lengths, reached), lengths)


def _lengths(system: System, figures: Array) -> Array:
    """Return the longest steps by problem, by primal and dual, and by the correction's weight."""
    blocking = figures[:, PRIMAL_BLOCKING : DUAL_BLOCKING + WEIGHTS].reshape(-1, 2, WEIGHTS)
    if not system.is_linear:
        blocking = np.repeat(blocking.max(axis=1, keepdims=True), 2, axis=1)
    return 1 / blocking.clip(min=1.0)
