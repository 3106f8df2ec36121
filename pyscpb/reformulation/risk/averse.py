"""The risk-averse form of a two-stage problem."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import LimitError
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import OBJECTIVE, Squares
from pyscpb.reformulation.problem import Aversion, Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.uncertainty.sources import Finite

# The excess of a scenario with less probability would cost more than solvers can hold.
_RAREST_WORST = 1e-9


def risk_averse(problem: Problem, risk: RiskMeasure, keep_probabilities: bool = False) -> Problem:
    """Return the problem that minimises a risk measure of the total cost.

    An extensive form adds its threshold as the last first-stage variable. Any other measure stays
    in `Problem.risk`. Without `keep_probabilities`, a pure worst case makes all scenarios equally
    likely.
    """
    if (form := risk.extensive_form()) is None:
        return replace(problem, risk=risk)
    level = form.level
    if form.is_worst_case:
        problem, level = _with_a_level_for_the_worst(
            problem, keep_probabilities or form.mean_weight > 0
        )
    if not (scale := form.mean_weight):
        return replace(_with_threshold(problem, level, form.weight, 0.0), aversion=None)
    if scale != 1:
        first, second = (s.with_objective_times(scale) for s in (problem.first, problem.second))
        problem = replace(problem, first=first, second=second)
    averse = _with_threshold(problem, level, form.weight / scale, 1.0)
    units = np.asarray(averse.units)
    return replace(averse, units=np.append(units[:-1], units[-1] / scale))


def with_threshold(averse: Problem, point: Array, recourse_threshold: float) -> Array:
    """Return a decision as a point of the risk-averse problem, which may have a threshold."""
    if averse.risk is not None:
        return point
    return np.append(point, recourse_threshold / np.asarray(averse.units)[-1])


def _with_a_level_for_the_worst(
    problem: Problem, keep_probabilities: bool
) -> tuple[Problem, float]:
    """Return the problem and a level at which its CVaR is the worst case.

    That holds once the tail is lighter than any scenario. Where the probabilities need not be
    kept, equal ones are best conditioned.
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
            f"mixed with a mean only down to {_RAREST_WORST:g}. Use it alone, or use CVaR."
        )
    return problem, 1 - rarest / 2


def _with_threshold(problem: Problem, level: float, weight: float, mean_weight: float) -> Problem:
    """Return Rockafellar and Uryasev's form, with the threshold η as the last first-stage variable.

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
