"""The second stage under a decision: for one scenario, or as a table of many."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.api.analysis.plans import Given, Plan, plan_of, solutions
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, LimitError, warn
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.indicators import Indicators
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.feasibility.diagnosis import conflict
from pyscpb.recourse.preparation import well_scaled
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.history import History

_LARGEST_TABLE = 20_000_000  # cells; building it takes about 30 bytes for each
_TERMS_AT_ONCE = 4_000_000  # scenarios times their terms


@dataclass(frozen=True)
class Recourse:
    """The solution of one second stage, in the user's sense and without the first stage's cost.

    `subgradient` is the rate of change of `value` in each first-stage variable, and `duals` its
    rate of change in the right-hand side of each row. With integers in the second stage these rates
    do not exist, and each is None. Under an expectation, CVaR or chance constraint, the recourse
    follows the multipliers, and neither the decision nor the rows of that constraint have a rate.
    """

    value: float
    subgradient: dict[str, float | None]
    solution: dict[str, float]
    duals: dict[str, float | None]


def recourse(original: Problem, given: Given, scenario: Array) -> Recourse:
    """Solve the second stage under a decision, for one scenario's random values."""
    scaling, labels = well_scaled(original), original.second_labels
    if original.requirements:
        return _recourse_by_rule(plan_of(scaling, original, given), scenario)
    problem = scaling.problem
    point = problem.point_at(given.decision)
    features = problem.features.of(scenario[None], problem.sampler)[0]
    found = SecondStage(problem).solve(point, features)
    if found.value == math.inf:
        raise _infeasible(problem, point, features)
    factor = problem.sign * problem.objective_unit
    value = factor * (found.value + scaling.moved_constant) + 0.0
    decisions = [variable.name for variable in original.first_labels.own]
    solution = _by_name([v.name for v in labels.own], scaling.users_variables(found.variables))
    if problem.has_integer_recourse:
        return Recourse(value, dict.fromkeys(decisions), solution, dict.fromkeys(labels.rows))
    duals = found.duals * Plan(scaling, point).terms.dual_units
    slopes = _by_name(decisions, factor * found.subgradient / problem.units)
    return Recourse(value, {**slopes}, solution, {**_by_name(labels.rows, duals)})


def _recourse_by_rule(plan: Plan, scenario: Array) -> Recourse:
    problem, terms, labels = plan.problem, plan.terms, plan.problem.second_labels
    features = problem.features.of(scenario[None], problem.sampler)
    found = solutions(problem, NEVER, plan.point, plan.recourse_rule, features)
    if found.values[0] == math.inf:
        raise _infeasible(problem, plan.point, features[0])
    value = problem.sign * problem.objective_unit * (found.values[0] + plan.scaling.moved_constant)
    values = terms.of(found, features)[0, len(terms.decision) :]
    duals = _by_name(labels.rows, values[len(terms.units) + terms.random :])
    return Recourse(
        float(value) + 0.0,
        dict.fromkeys(variable.name for variable in problem.first_labels.own),
        _by_name([variable.name for variable in labels.own], values),
        {name: None if math.isnan(dual) else dual for name, dual in duals.items()},
    )


def _infeasible(problem: Problem, point: Array, features: Array) -> InfeasibleError:
    return InfeasibleError(f"The second stage is infeasible: {conflict(problem, point, features)}.")


def simulate(
    original: Problem,
    given: Given,
    samples: int,
    seed: int,
    indicators: Indicators,
    history: History | None,
) -> Any:
    """Return a DataFrame of the random values, the total objective and the indicators.

    It has a row for each of those in `history`, or else for each of so many drawn scenarios.
    """
    import pandas

    size = original.sampler.size
    samples = samples if history is None else len(history.values)
    check_table_size(samples * (size + original.features.extra + 1 + len(indicators)))
    plan = plan_of(well_scaled(original), original, given)
    problem = plan.problem
    if history is None:
        features = problem.scenarios((seed, Purpose.EVALUATE), samples)
    else:
        features = problem.features.of(history.values, problem.sampler)
    policy = plan.subject(indicators if len(indicators) or is_doubtful(problem) else None)[1]
    chunk = max(_TERMS_AT_ONCE // (problem.second.columns + problem.second.rows + size), 1)
    parts = (
        policy.costs_in(problem, NEVER, features[row : row + chunk])
        for row in range(0, samples, chunk)
    )
    table = np.concatenate(
        [
            np.column_stack([costs, np.asarray(own)] if len(indicators) else [costs])
            for costs, own in parts
        ]
    )
    table[np.isinf(table[:, 0])] = np.nan
    table[:, 0] *= problem.sign * problem.objective_unit
    if broken := int(np.isnan(table[:, 0]).sum()):
        warn(f"The decision is infeasible in {broken:,} of {samples:,} scenarios, which show NaN.")
    columns = column_names([*problem.sampler.names, "objective", *indicators.names])
    labels = None if history is None else history.labels
    return pandas.DataFrame(np.hstack([features[:, :size], table]) + 0.0, labels, columns)


def check_table_size(cells: int) -> None:
    """Refuse a table of more cells than memory is likely to hold."""
    if cells > _LARGEST_TABLE:
        raise LimitError(
            f"The table would have more than {_LARGEST_TABLE:,} cells. Ask for fewer samples, or "
            "choose the columns with variables=[...]."
        )


def column_names(names: Sequence[str]) -> list[str]:
    """Return the names, with underscores after any that repeats."""
    columns: dict[str, None] = {}
    for name in names:
        while name in columns:
            name += "_"
        columns[name] = None
    return list(columns)


def _by_name(names: Sequence[str], values: Array) -> dict[str, float]:
    return dict(zip(names, (values[: len(names)] + 0.0).tolist(), strict=True))
