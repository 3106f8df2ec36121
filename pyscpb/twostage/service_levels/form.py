"""The reformulation that turns each service level into a limit on a mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.requirements import Coupling, Requirement
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.recourse.preparation import well_scaled
from pyscpb.reformulation.big_m import with_first_stage_shrunk, with_second_stage_shrunk
from pyscpb.reformulation.extremes import without_rows
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.averse import risk_averse
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of, in_effect
from pyscpb.reformulation.scaling import Scaled
from pyscpb.reformulation.valid_inequalities import with_implied_bounds

_ABSOLUTE, _RELATIVE = 1e-6, 1e-8  # the tolerance of a level, in scaled units
_COSTLIEST = 2.0**12  # a first penalty need be no higher
_PROBABILITY = 1e-9  # and that of a probability


def coupled(original: Problem, risk: RiskMeasure | None, deadline: Deadline = NEVER) -> Scaled:
    """Scale a problem, and replace its requirements by a `Coupling` of limits on mean levels.

    The decision is followed by the threshold of the risk, and then by that of each CVaR limit.
    The `deadline` is that of the scaling's pilot.
    """
    if original.has_integer_recourse:
        names = [original.second_labels.variables[j].name for j in original.second.integers]
        raise ModelError(
            f"A second stage with the integer variables {listed(names)} cannot have expectation, "
            "CVaR or chance constraints. Make them continuous. A binary that only marks a failure "
            "is not needed: pass the rows themselves to chance_constraint()."
        )
    scaling, risk = well_scaled(original, deadline=deadline), in_effect(risk)
    problem = _strengthened(scaling.problem)
    neutral = problem
    if risk is not None:
        problem = replace(risk_averse(problem, risk, keep_probabilities=True), aversion=None)
    factors = scaling.factors[original.first.rows : OBJECTIVE]
    has_mean = (form := form_of(risk)) is None or form.mean_weight > 0
    return replace(scaling, problem=_lifted(problem, factors, neutral, has_mean))


def coupling_of(problem: Problem) -> Coupling:
    """Return the limits on mean levels of a problem that `coupled` has made."""
    assert problem.coupling is not None
    return problem.coupling


def _strengthened(problem: Problem) -> Problem:
    """Shrink big-Ms and add implied bounds, while a free variable keeps each required row open."""
    stage = problem.second
    if not len(problem.first.integers):
        return problem
    rows = np.unique([row for each in problem.requirements for row in each.rows])
    opened = _with_free_slacks(stage, rows, cost=1.0)
    problem = with_second_stage_shrunk(replace(problem, second=opened))
    problem = with_implied_bounds(with_first_stage_shrunk(problem))
    matrix = problem.second.matrix
    closed = replace(
        problem.second,
        cost=stage.cost,
        lower=stage.lower,
        upper=stage.upper,
        matrix=matrix[matrix.column < stage.columns],
    )
    return replace(problem, second=closed)


def _with_free_slacks(stage: Stage, rows: Array, cost: float) -> Stage:
    signs = np.where(np.isfinite(stage.row_upper.base[rows]), -1.0, 1.0)
    slacks = Entries.fixed(rows, stage.columns + np.arange(len(rows)), signs)
    stage = stage.with_variables(np.full(len(rows), cost), -np.inf, np.inf)
    return replace(stage, matrix=Entries.join([stage.matrix, slacks]))


def _with_linear_rows(stage: Stage, rows: Array) -> tuple[Stage, dict[int, int]]:
    """Give each nonlinear one of the rows a variable t for its excess, and the linear row t ≤ 0."""
    curved = np.intersect1d(rows, stage.nonlinear_rows)
    each = np.arange(len(curved))
    stand_ins = dict(zip(curved.tolist(), (stage.rows + each).tolist(), strict=True))
    entries = Entries.fixed(each, stage.columns + each, 1.0)
    stage = _with_free_slacks(stage, curved, cost=0.0)
    return stage.with_rows(entries, np.full(len(each), -np.inf), np.zeros(len(each))), stand_ins


def _excesses(
    stage: Stage, requirements: list[Requirement], stand_ins: dict[int, int]
) -> tuple[Entries, Affine, Array, Array]:
    """Return each required side as `entries @ z + offset <= 0`, with its requirement and its row.

    The mean of a range is measured from its upper side alone.
    """
    sides = []
    for number, each in enumerate(requirements):
        for row in (stand_ins.get(row, row) for row in each.rows):
            ends = ((1, stage.row_upper.base[row]), (-1, stage.row_lower.base[row]))
            signs = [sign for sign, end in ends if np.isfinite(end)]
            sides += [(number, row, sign) for sign in (signs[:1] if each.kind == "mean" else signs)]
    owners, rows, signs_of_all = indices(sides).T
    entries = stage.matrix.of_rows(rows, stage.rows)
    entries = replace(entries, value=entries.value.times(1.0 * signs_of_all[entries.row]))
    offsets = Affine.join(stage.row_upper.times(-1.0), stage.row_lower)
    return entries, offsets[rows + stage.rows * (signs_of_all < 0)], owners, rows


def _lifted(problem: Problem, factors: Array, neutral: Problem, has_mean: bool) -> Problem:
    """Write each requirement as a level, with the variables that this takes.

    Each but a mean gets a variable e ≥ 0 for its excess, and CVaR a threshold η as well
    (Rockafellar and Uryasev, 2000).
    """
    requirements = sorted(problem.requirements, key=lambda each: each.kind == "chance")
    kinds = np.array([each.kind for each in requirements])
    asked = np.array([each.level for each in requirements])
    tailed, chances = np.flatnonzero(kinds == "cvar"), np.flatnonzero(kinds == "chance")
    count, first_rows = problem.first.variables, indices([each.rows[0] for each in requirements])
    thresholds = count + np.cumsum(kinds == "cvar") - 1

    stage = problem.second.with_more_inputs(len(tailed))
    required = indices([row for each in requirements for row in each.rows])
    stage, stand_ins = _with_linear_rows(stage, required)
    entries, offsets, owners, rows = _excesses(stage, requirements, stand_ins)
    widths = stage.row_lower.base[first_rows] - stage.row_upper.base[first_rows]

    with_excess = np.flatnonzero(kinds != "mean")
    excesses = stage.columns + np.cumsum(kinds != "mean") - 1
    kept = np.flatnonzero(kinds[owners] != "mean")
    in_tail = np.flatnonzero(kinds[owners[kept]] == "cvar")
    relaxed = [
        entries.of_rows(kept, len(owners)),
        Entries.fixed(np.arange(len(kept)), excesses[owners[kept]], -1.0),
        Entries.fixed(in_tail, thresholds[owners[kept][in_tail]], -1.0),
    ]
    stage = without_rows(stage, rows).with_variables(np.zeros(len(with_excess)), 0.0, np.inf)
    stage = stage.with_rows(
        Entries.join(relaxed), np.full(len(kept), -np.inf), offsets[kept].times(-1.0)
    )
    penalties = problem.sampler.size + problem.features.extra + np.arange(len(chances))

    mean_limits = len(requirements) - len(chances)
    own_sides = owners.searchsorted(np.arange(mean_limits))
    bodies, constants = entries.of_rows(own_sides, len(owners)), offsets[own_sides]
    shortfalls = np.flatnonzero(kinds == "shortfall")
    levels = [
        bodies[kinds[bodies.row] == "mean"],
        Entries.fixed(tailed, thresholds[tailed], 1.0),
        Entries.fixed(tailed, excesses[tailed], 1 / (1 - asked[tailed])),
        Entries.fixed(shortfalls, excesses[shortfalls], 1.0),
    ]
    level_offsets = constants.times(1.0 * (kinds[:mean_limits] == "mean"))
    for number in shortfalls:
        level_offsets.base[number] = -requirements[number].upper * factors[first_rows[number]]

    own, costliest = entries[entries.column >= stage.inputs], np.zeros(len(requirements))
    own = own[np.abs(own.value.base) > 0]
    np.maximum.at(costliest, owners[own.row], np.abs(stage.cost.base[own.column] / own.value.base))
    is_upper = np.array([each.upper < np.inf for each in requirements])
    coupling = Coupling(
        requirements=tuple(requirements),
        levels=Entries.join(levels),
        offsets=level_offsets,
        tails=bodies[kinds[bodies.row] == "cvar"],
        tail_offsets=constants.times(1.0 * (kinds[:mean_limits] == "cvar")),
        violations=excesses[chances] - stage.inputs,
        penalties=penalties,
        lowest=np.where(kinds == "mean", widths, -np.inf),
        units=np.where(kinds == "chance", -1.0, np.where(is_upper, 1, -1) / factors[first_rows]),
        tolerances=np.append(
            _ABSOLUTE + _RELATIVE * np.abs(constants.base), np.full(len(chances), _PROBABILITY)
        ),
        costliest=costliest.clip(max=_COSTLIEST),
        neutral_first=neutral.first,
        neutral=neutral.second,
        has_mean=has_mean,
    )
    return replace(
        problem,
        first=problem.first.with_variables(np.zeros(len(tailed)), -np.inf, np.inf),
        second=_with_feature_costs(stage, excesses[chances], penalties),
        features=replace(problem.features, extra=problem.features.extra + len(chances)),
        units=np.append(np.broadcast_to(problem.units, count), 1 / factors[first_rows[tailed]]),
        requirements=(),
        coupling=coupling,
    )


def _with_feature_costs(stage: Stage, columns: Array, features: Array) -> Stage:
    if not len(columns):
        return stage
    shape = stage.columns, int(features.max()) + 1
    slope = sp.csr_array((np.ones(len(columns)), (columns, features)), shape)
    return replace(stage, cost=stage.cost.plus(Affine(np.zeros(stage.columns), slope)))
