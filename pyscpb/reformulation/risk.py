"""CVaR (Rockafellar and Uryasev, 2000) and the worst case, as a transform and as a statistic."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import within
from pyscpb.core.errors import LimitError, ModelError
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares
from pyscpb.reformulation.problem import Aversion, Problem
from pyscpb.uncertainty.sources import Finite

_RAREST_WORST = (
    1e-9  # a probability; the excess of a rarer scenario would cost more than solvers hold
)


@dataclass(frozen=True)
class CVaR:
    """Adds `weight` times the mean of the worst `1 - level` share of outcomes to the mean.

    The mean itself counts `mean_weight` times, so 0 gives pure CVaR.
    """

    level: float = 0.95
    weight: float = 1.0
    mean_weight: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        hint = " 0.95 stands for the worst 5% of outcomes."
        object.__setattr__(self, "level", within("CVaR's level", self.level, 0, 1, hint))
        _check_weights(self)


@dataclass(frozen=True)
class WorstCase:
    """`weight` times a finite law's worst outcome, plus `mean_weight` times its mean."""

    weight: float = 1.0
    mean_weight: float = 0.0
    level: ClassVar[float] = 1.0  # it is CVaR at this level

    def __post_init__(self) -> None:
        _check_weights(self)


Risk = CVaR | WorstCase


def _check_weights(risk: Risk) -> None:
    kind = type(risk).__name__
    for name in ("weight", "mean_weight"):
        object.__setattr__(risk, name, within(f"{kind}'s {name}", getattr(risk, name), 0, math.inf))
    if not risk.weight and not risk.mean_weight:
        raise ModelError(f"{kind}'s weight and mean_weight are both 0, which leaves no objective.")


def in_effect(risk: Risk | None) -> Risk | None:
    """Return None for a risk that leaves the objective the plain mean."""
    return None if risk is None or (not risk.weight and risk.mean_weight == 1) else risk


def risk_data(risk: Risk | None) -> dict[str, float] | None:
    """Return the risk as a result records it. A `mean_weight` of 1 is left out."""
    if risk is None:
        return None
    data = {"level": risk.level, "weight": risk.weight}
    return data if risk.mean_weight == 1 else {**data, "mean_weight": risk.mean_weight}


def risk_from(data: dict[str, float] | None) -> Risk | None:
    if not data:
        return None
    weight, mean_weight = data["weight"], data.get("mean_weight", 1.0)
    if data["level"] == 1:
        return WorstCase(weight, mean_weight)
    return CVaR(data["level"], weight, mean_weight=mean_weight)


def threshold(level: float, costs: Array, weights: Array | None = None) -> float:
    """The value at risk: the η that minimises η + E[(cost − η)⁺] / (1 − level)."""
    if level == 1:
        return float(costs.max())
    return float(np.quantile(costs, level, weights=weights, method="inverted_cdf"))


def finite_threshold(level: float, costs: Array, weights: Array | None = None) -> float:
    """Return the value at risk of the costs that are finite, or 0 if none is."""
    known = np.isfinite(costs)
    if not known.any():
        return 0.0
    return threshold(level, costs[known], None if weights is None else weights[known])


def tail_values(level: float, costs: Array, at: float) -> Array:
    """Return values whose mean is CVaR if `at` is the value at risk, and otherwise is larger."""
    excess = np.maximum(costs - at, 0.0)
    return at + (excess if level == 1 else excess / (1 - level))


def adjusted(
    risk: Risk | None, costs: Array, weights: Array | None = None, at: float | None = None
) -> Array:
    """Values whose mean is the objective under `risk`. Infinite costs stay, and play no part.

    `at` is a threshold to use in place of these costs' own value at risk.
    """
    feasible = np.isfinite(costs)
    if (risk := in_effect(risk)) is None or not feasible.any():
        return costs
    at = finite_threshold(risk.level, costs, weights) if at is None else at
    known = np.where(feasible, costs, 0.0)
    values = risk.mean_weight * known + risk.weight * tail_values(risk.level, known, at)
    return np.where(feasible, values, costs)


def risk_averse(problem: Problem, risk: Risk, keep_probabilities: bool = False) -> Problem:
    """Return the problem that minimises the risk measure, with its threshold to decide."""
    level = risk.level
    if isinstance(risk, WorstCase):
        problem, level = _with_a_level_for_the_worst(
            problem, keep_probabilities or risk.mean_weight > 0
        )
    if not (scale := risk.mean_weight):
        return replace(_with_threshold(problem, level, risk.weight, 0.0), aversion=None)
    if scale != 1:
        first, second = (s.with_objective_times(scale) for s in (problem.first, problem.second))
        problem = replace(problem, first=first, second=second)
    averse = _with_threshold(problem, level, risk.weight / scale, 1.0)
    units = np.asarray(averse.units)
    return replace(averse, units=np.append(units[:-1], units[-1] / scale))


def _with_a_level_for_the_worst(
    problem: Problem, keep_probabilities: bool
) -> tuple[Problem, float]:
    """CVaR is the worst case once its tail is lighter than any scenario.

    Where the probabilities need not be kept, equal ones are best conditioned.
    """
    tables = [source for source in problem.sampler.sources if isinstance(source, Finite)]
    if not keep_probabilities:
        shares = [
            (table.probabilities > 0) / np.count_nonzero(table.probabilities) for table in tables
        ]
        tables = [Finite(table.values, share) for table, share in zip(tables, shares, strict=True)]
        problem = replace(problem, sampler=replace(problem.sampler, sources=tuple(tables)))
    rarest = math.prod(table.probabilities[table.probabilities > 0].min() for table in tables)
    if rarest < _RAREST_WORST:
        raise LimitError(
            f"The rarest scenario has the probability {rarest:.2g}, and WorstCase can be "
            "mixed with "
            f"a mean only down to {_RAREST_WORST:g}. Use it alone, or use CVaR."
        )
    return problem, 1 - rarest / 2


def _with_threshold(problem: Problem, level: float, weight: float, mean_weight: float) -> Problem:
    """Rockafellar and Uryasev's form, with the threshold η as the last first-stage variable.

    The first-stage cost f is certain, so for a mean weight m of 0 or 1 the objective is
    (m + w) f + w η + E[m Q + w e / (1 − level)], with the excess e ≥ max(0, Q − η) as one more
    second-stage variable.
    """
    first, second, count = problem.first, problem.second, problem.first.variables
    # One unit of η is what the cost changes by in a step of length 1, so that one stepsize and one
    # trust region suit η and the decision alike. The scaled costs are near 1.
    unit = max(float(np.linalg.norm(first.cost.base)), math.sqrt(count))
    first = first.with_objective_times(mean_weight + weight)
    first = first.with_variables(weight * unit, -np.inf, np.inf)

    neutral = second.with_more_inputs(1)
    priced = np.flatnonzero((neutral.cost.base != 0) | neutral.cost.random)
    terms = Entries(np.zeros_like(priced), priced, neutral.cost[priced])
    row, excess = neutral.rows, Entries.fixed(0, [count, neutral.columns], [-unit, -1.0])
    second = neutral if mean_weight else neutral.without_objective()
    second = second.with_variables(weight / (1 - level), 0.0, np.inf)
    second = second.with_rows(Entries.join([terms, excess]), -np.inf, neutral.constant.times(-1.0))

    squares = neutral.squares[neutral.squares.owner == OBJECTIVE]
    smooth = [
        replace(part, owner=np.full_like(part.owner, row), weight=part.weight * in_objective)
        for part in neutral.smooth
        if (in_objective := part.owner == OBJECTIVE).any()
    ]
    second = replace(
        second,
        squares=Squares.join([second.squares, replace(squares, owner=np.full(len(squares), row))]),
        smooth=(*second.smooth, *smooth),
    )
    units = np.append(np.broadcast_to(problem.units, count), unit)
    aversion = Aversion(problem, level, weight / (1 - level), unit)
    return replace(problem, first=first, second=second, units=units, aversion=aversion)


def with_threshold(averse: Problem, point: Array, recourse_threshold: float) -> Array:
    """A decision as a point of the risk-averse problem."""
    return np.append(point, recourse_threshold / np.asarray(averse.units)[-1])
