"""The recourse rule: how the second stage acts in any scenario, so that the service levels hold."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.records import storable
from pyscpb.core.stage.terms import columns_at, objective_values, row_values
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Batch
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.limits import Limits, best_mix
from pyscpb.twostage.service_levels.responses import (
    FAINT,
    Responder,
    input_levels,
    lagrangian_of,
    parts_of,
    respond,
)
from pyscpb.uncertainty.splitting import CellGrid

VIOLATED = 1e-6  # of a chance constraint's row, in scaled units
INSISTING = 2.0**14  # the penalty under which the rows are kept wherever they can be
_LEAST_SHARE = 1e-12


@storable
@dataclass(frozen=True)
class RecourseRule:
    """A rule that gives the second-stage decision of any scenario.

    The recourse is the mean, by `shares`, of the Lagrangian responses to each row of `multipliers`.
    It gives a chance constraint up where keeping it would cost more than its entry in `thresholds`,
    and in the scenarios that `given_up` lists for it by `key_of`. It responds to the random costs
    of any `cells` as if each were at the mean of its cell.
    """

    multipliers: Array
    shares: Array
    thresholds: Array
    given_up: list[list[str]] = field(default_factory=list)
    cells: list[CellGrid] = field(default_factory=list)

    @property
    def mean_multipliers(self) -> Array:
        return self.shares @ self.multipliers


def key_of(problem: Problem, features: Array) -> str:
    """Return a short name for a scenario, which depends on its random values alone."""
    values = (features[: problem.sampler.size] + 0.0).astype("<f8")
    return hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()


def with_penalties(problem: Problem, features: Array, penalties: Array | float) -> Array:
    """Return the features with these costs for a unit of each chance constraint's violation."""
    features = features.copy()
    features[:, coupling_of(problem).penalties] = penalties
    return features


def fit_multipliers(
    sample: SampleAverage,
    point: Array,
    limits: Limits,
    multipliers: Array,
    tolerance: float,
    enough: float = -np.inf,
) -> tuple[RecourseRule, Array]:
    """Return the rule that keeps the limits most cheaply at a decision, and its levels.

    This is column generation, from the given `multipliers` until a new response gains at most
    `tolerance`, or the limits are kept at a recourse cost of at most `enough`.

    Each trial is moved off the last multipliers by a little. At those themselves the
    recourse may be indifferent, and what it then does would depend on the solver.
    """
    count, parts = len(limits), parts_of(sample.problem)
    direct, constants = input_levels(sample.problem, sample.scenarios)
    constants = constants + np.bincount(direct.row, direct.value.base * point[direct.column], count)
    if not len(parts.row):
        return RecourseRule(multipliers[None], np.ones(1), np.zeros(0)), constants
    responder, one_group = Responder(sample, thrifty=True), np.zeros(len(parts.row), dtype=int)
    tried, costs, sums, mix = [], [], [], None
    for number in range(20 + 4 * count):
        shifts = 1 + FAINT * (1 + (0.618 * (number + np.arange(count))) % 1) * (-1) ** number
        trial = np.where(np.abs(multipliers) < FAINT, FAINT, multipliers * shifts)
        response = responder.at(point, trial)
        feasible = np.isfinite(response.costs)
        weights = sample.weights[feasible] / sample.weights[feasible].sum()
        cost, part = weights @ response.costs[feasible], weights @ response.parts[feasible]
        if mix is not None:
            levels = constants + np.bincount(parts.row, part, count)
            if mix.cost - cost + multipliers @ (mix.levels - levels) <= tolerance:
                break
        tried.append(trial)
        costs.append([cost])
        sums.append(part)
        mix = best_mix(
            np.array(costs),
            np.array(sums),
            one_group,
            parts.row,
            constants,
            limits,
            sample.deadline,
        )
        if mix.cost <= enough and not limits.excess(mix.levels).round(9).any():
            break
        multipliers = mix.multipliers
    assert mix is not None
    used = mix.shares[:, 0] > _LEAST_SHARE
    return RecourseRule(np.array(tried)[used], mix.shares[used, 0], np.zeros(0)), mix.levels


def keeping_costs(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    multipliers: Array,
    penalties: Array,
    features: Array,
) -> tuple[Array, Batch]:
    """Return the cost of keeping each chance constraint by scenario, and the response without them.

    The cost is the penalty for its violation, plus its share of what the recourse pays to lessen
    it.
    """
    posed, own = lagrangian_of(problem, multipliers, thrifty=True), coupling_of(problem).violations
    free = respond(posed, deadline, point, with_penalties(problem, features, FAINT))[0]
    before = np.asarray(free.variables)[:, own]
    costs, rows = np.zeros(before.shape), np.flatnonzero((before > VIOLATED).any(axis=1))
    if len(rows):
        kept = respond(posed, deadline, point, with_penalties(problem, features[rows], penalties))[
            0
        ]
        after = np.asarray(kept.variables)[:, own]
        extra = (
            kept.values - after @ penalties - (free.values[rows] - FAINT * before[rows].sum(axis=1))
        )
        repaired = (before[rows] - after).clip(min=0.0)
        shares = repaired / repaired.sum(axis=1, keepdims=True).clip(min=VIOLATED)
        costs[rows] = penalties * after * (after > VIOLATED) + shares * extra.clip(min=0.0)[:, None]
    return costs, free


def follow(
    problem: Problem, deadline: Deadline, point: Array, recourse_rule: RecourseRule, features: Array
) -> Batch:
    """Apply a recourse rule to each scenario. The values are costs without the multiplier term."""
    coupling = coupling_of(problem)
    free, rows, posed = None, np.arange(len(features)), features
    for cells in recourse_rule.cells:
        posed = cells.at_means(posed)
    if coupling.chances:
        insisting = np.full(len(coupling.chances), INSISTING)
        costs, free = keeping_costs(
            problem, deadline, point, recourse_rule.mean_multipliers, insisting, features
        )
        given_up = costs > recourse_rule.thresholds
        if any(recourse_rule.given_up):
            keys = [key_of(problem, scenario) for scenario in features]
            given_up |= np.array([np.isin(keys, listed) for listed in recourse_rule.given_up]).T
        posed = with_penalties(problem, features, np.where(given_up, FAINT, INSISTING))
        if (
            len(recourse_rule.shares) == 1
        ):  # the free response stands where it breaks no row that is kept
            broken = np.asarray(free.variables)[:, coupling.violations] > VIOLATED
            rows = np.flatnonzero(broken.any(axis=1) & ~given_up.all(axis=1))
    batch = free or Batch.unsolved(problem.second, len(features), None, in_full=True)
    variables, duals = np.asarray(batch.variables), np.asarray(batch.duals)
    variables[rows], duals[rows], batch.values[rows] = 0.0, 0.0, 0.0
    for multipliers, share in (
        zip(recourse_rule.multipliers, recourse_rule.shares, strict=True) if len(rows) else ()
    ):
        found = respond(
            lagrangian_of(problem, multipliers, thrifty=True), deadline, point, posed[rows]
        )[0]
        variables[rows] += share * np.asarray(found.variables)
        duals[rows] += share * np.asarray(found.duals)
        batch.values[rows] += found.values
    feasible, values = np.isfinite(batch.values), np.full(len(features), np.inf)
    values[feasible] = objective_values(
        coupling.neutral, point, variables[feasible], features[feasible]
    )
    return replace(batch, values=values)


def levels_in(problem: Problem, point: Array, batch: Batch, features: Array) -> Array:
    """Return each scenario's level of every requirement, and then the rows whose CVaR is meant."""
    coupling, variables = coupling_of(problem), np.asarray(batch.variables)
    columns = columns_at(point, variables)
    failures: Array = (variables[:, coupling.violations] > VIOLATED) - allowed_failures(problem)
    levels = row_values(coupling.levels, coupling.offsets, columns, features)
    tails = row_values(coupling.tails, coupling.tail_offsets, columns, features)
    return np.hstack([levels, failures, tails[:, tailed(problem)]])


def allowed_failures(problem: Problem) -> Array:
    """Return the probability with which each chance constraint may fail."""
    return np.array([1 - each.level for each in coupling_of(problem).chances])


def tailed(problem: Problem) -> Array:
    """Return the numbers of the requirements on CVaR."""
    return np.flatnonzero([each.kind == "cvar" for each in coupling_of(problem).requirements])
