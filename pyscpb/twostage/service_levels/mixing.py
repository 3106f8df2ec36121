"""A linear relaxation of chance constraints on a sample, from which their bounds come.

A dual solution of the least violation gives an inequality a·x ≥ h(ξ) that every scenario must
satisfy to keep the constraint. Where a is the same in all scenarios, these inequalities form a
mixing set, whose extended formulation is strong (Luedtke, Ahmed and Nemhauser, 2010; Luedtke,
2014).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries, LinearMap
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.twostage.saa.blocks import Blocks
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.limits import Limits
from pyscpb.twostage.service_levels.recourse_rule import VIOLATED, allowed_failures, with_penalties

Inequality = tuple[Array, Array]  # the slope a, and the side h of each scenario

_ZERO = 1e-9  # a dual or a reduced cost
_MOST_INEQUALITIES, _MOST_ENTRIES = 256, 100_000  # of one constraint, and of all together
_BEYOND = 2.0**12  # the penalty for passing a quantile, which keeps the relaxation feasible
# Sides are rounded down to steps that grow by this factor, away from the decision's own place.
_COARSENING = 1.05


def relaxation(sample: SampleAverage, point: Array, limits: Limits, exact: bool = False) -> Stage:
    """Return a stage over the decision, whose variables z mark the scenarios that fail.

    If it is `exact`, its first variables are a binary z for each constraint and scenario.
    Otherwise scenarios that are alike share one, and `point` is where the relaxation is sharpest.
    """
    size, allowed = len(sample), allowed_failures(sample.problem)
    stage = NOTHING.with_more_inputs(len(point))
    if exact:
        stage = stage.with_variables(np.zeros(size * len(allowed)), 0.0, 1.0)
        stage = replace(stage, integers=np.arange(stage.variables))
    most, masses = allowed + limits.upper + limits.room, []
    for number, found in enumerate(_inequalities(sample, point)):
        affordable = max(int(_MOST_ENTRIES / (len(allowed) * size * most[number] + 1)), 1)
        steps = []
        for slope, sides in found[:affordable]:
            stage, step = _with_steps(
                stage, slope, sides, sample.weights, most[number], None if exact else point
            )
            steps.append(step)
        needs = np.array(steps, dtype=int).reshape(len(steps), size).T
        if exact:
            failures, weights = len(point) + number * size + np.arange(size), sample.weights
        else:
            failing = (needs >= 0).any(axis=1)
            needs, alike = np.unique(needs[failing], axis=0, return_inverse=True)
            weights = np.bincount(alike.ravel(), sample.weights[failing], len(needs))
            failures = stage.columns + np.arange(len(needs))
            stage = stage.with_variables(np.zeros(len(needs)), 0.0, 1.0)
        scenario, inequality = np.nonzero(needs >= 0)
        stage = _with_orders(stage, failures[scenario], needs[scenario, inequality])
        masses.append(Entries.fixed(number, failures, weights))
    return limits.on(stage, Entries.join(masses), -allowed)


def _with_steps(
    stage: Stage, slope: Array, sides: Array, weights: Array, most: float, point: Array | None
) -> tuple[Stage, Array]:
    """Add a·x ≥ h₁ − Σ (hⱼ − hⱼ₊₁) wⱼ with w₁ ≥ w₂ ≥ …, down to the side that must hold.

    Return the stage, and for each scenario the w that says that it fails, or -1.
    """
    order = np.argsort(-sides, kind="stable")
    last = int(weights[order].cumsum().searchsorted(most + _ZERO, side="right"))
    if last == len(sides) or not np.isfinite(quantile := sides[order[last]]):
        return stage, np.full(len(sides), -1)
    steps = np.unique(sides[sides > quantile])
    if point is not None:
        place, offsets = steps.searchsorted(slope @ point), _offsets(len(steps))
        kept = np.unique(np.append(place + offsets, place - offsets))
        steps = steps[kept[(kept >= 0) & (kept < len(steps))]]
    own, used = stage.columns + np.arange(len(steps)), np.flatnonzero(slope)
    stage = stage.with_variables(np.zeros(len(steps)), 0.0, 1.0)
    terms = [
        Entries.fixed(0, used, slope[used]),
        Entries.fixed(0, own, np.diff(steps, prepend=quantile)),
        Entries.fixed(0, stage.columns, 1.0),
    ]
    stage = stage.with_variables(_BEYOND, 0.0, 0.0 if point is None else np.inf)
    stage = stage.with_rows(Entries.join(terms), steps.max(initial=quantile), np.inf)
    reached = steps.searchsorted(sides, side="right") - 1
    return _with_orders(stage, own[1:], own[:-1]), np.append(own, -1)[reached]


def _offsets(count: int) -> Array:
    powers = _COARSENING ** np.arange(np.log(count + 1) / np.log(_COARSENING) + 1)
    return np.unique(np.append(0, powers.astype(int)))


def _with_orders(stage: Stage, larger: Array, smaller: Array) -> Stage:
    each = np.arange(len(larger))
    entries = Entries.join([Entries.fixed(each, larger, 1.0), Entries.fixed(each, smaller, -1.0)])
    return stage.with_rows(entries, np.zeros(len(each)), np.full(len(each), np.inf))


def _inequalities(sample: SampleAverage, point: Array) -> list[list[Inequality]]:
    """Return for each constraint the inequalities that fail at the point, the most often first."""
    problem, coupling = sample.problem, coupling_of(sample.problem)
    stage, own = problem.second.without_objective(), coupling.violations
    found: list[list[Inequality]] = [[] for _ in own]
    if stage.kind != "linear" or stage.own_matrix.value.random.any():
        return found
    is_violation = np.isin(np.arange(stage.columns), stage.inputs + own)
    stage = replace(stage, cost=problem.second.cost.times(1.0 * is_violation))
    oracle, blocks = (
        SecondStage(replace(problem, second=stage, common_start=None), sample.deadline),
        Blocks(stage),
    )
    # Constraints in different blocks are probed in the same pass.
    block = blocks.of_variable[own]
    turns = np.array(
        [np.count_nonzero(block[:number] == each) for number, each in enumerate(block)]
    )
    for turn in range(turns.max() + 1):
        features = with_penalties(problem, sample.features, 1.0 * (turns == turn))
        batch = oracle.solve_many(point, features, in_full=True)
        for number in np.flatnonzero(turns == turn):
            failing = np.asarray(batch.variables)[:, own[number]] > VIOLATED
            duals = np.asarray(batch.duals)[failing] * (blocks.of_row == block[number])
            _, rows, counts = np.unique(
                duals.round(8) + 0.0, axis=0, return_index=True, return_counts=True
            )
            chosen = duals[rows[np.argsort(-counts, kind="stable")][:_MOST_INEQUALITIES]]
            found[number] = _merged(
                [_inequality(stage, own[number], each, sample.features) for each in chosen]
            )
    return found


def _inequality(stage: Stage, violation: int, duals: Array, features: Array) -> Inequality | None:
    """Return what weak duality asks of the decision, if the violation is to be 0."""
    duals = np.where(np.abs(duals) > _ZERO, duals, 0.0)
    reduced = -stage.own_matrix.at(NO_FEATURES, (stage.rows, stage.variables)).T @ duals
    reduced[violation] = 0.0
    all_duals = np.append(duals, np.where(np.abs(reduced) > _ZERO, reduced, 0.0))
    used = np.flatnonzero(all_duals)
    ends = Affine.join(stage.row_lower, stage.lower, stage.row_upper, stage.upper)
    ends = ends[used + len(all_duals) * (all_duals[used] < 0)]
    if not np.isfinite(ends.base).all():
        return None
    sides = ends.combined(sp.csr_array(all_duals[used][None])).at(features)[:, 0]
    links = stage.links[duals[stage.links.row] != 0]
    if not links.value.random.any():
        slope = np.bincount(links.column, duals[links.row] * links.value.base, stage.inputs)
        if (size := np.abs(slope).max()) > _ZERO:
            return slope / size, sides / size
        return 0.0 * slope, 1.0 * (sides > VIOLATED)  # such a scenario fails at any decision
    if len(np.unique(links.column)) > 1:
        return None
    # A random coefficient of a single variable can be divided out, where it has its usual sign.
    product = LinearMap(links, (stage.rows, stage.inputs))
    every = np.broadcast_to(duals, (len(features), stage.rows))
    coefficient = product.transposed_times(every, features)[:, links.column[0]]
    sign, slope = np.sign(coefficient.mean()), np.zeros(stage.inputs)
    slope[links.column[0]], usual = sign, sign * coefficient > _ZERO
    return slope, np.where(usual, sides / np.where(usual, sign * coefficient, 1.0), -np.inf)


def _merged(inequalities: list[Inequality | None]) -> list[Inequality]:
    """Of parallel inequalities, each scenario keeps the tightest."""
    merged: dict[bytes, Inequality] = {}
    for slope, sides in filter(None, inequalities):
        key = (slope.round(12) + 0.0).tobytes()
        merged[key] = slope, np.maximum(sides, merged[key][1]) if key in merged else sides
    return list(merged.values())
