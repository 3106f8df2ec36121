"""The bound on the gap of a decision that meets its service levels, by multiple replications.

With multipliers λ fixed in advance, a batch may move each limit by up to its *room*, at the cost λ
a unit. The true optimum is feasible there once the limits have moved by that batch's own sampling
error, whose cost has the mean 0. So the optimum of a batch is too low on average, as replications
need. With unlimited room this is the Lagrangian bound, and less room closes most of its duality
gap.
"""

from __future__ import annotations

import math

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Seed
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure, risk_adjusted
from pyscpb.statistics.costs import Costs
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels import mixing
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.lagrangian_solve import FIRST_PENALTY, LagrangianSolver
from pyscpb.twostage.service_levels.limits import Limits, without_noise
from pyscpb.twostage.service_levels.measuring import DecisionWithRule
from pyscpb.twostage.service_levels.sample_solve import Candidate
from pyscpb.uncertainty.proposal import Proposal

_DEVIATIONS = 6.0  # of a batch's level, that its room allows
_PENALTY = 8.0  # times a multiplier, for going beyond the room
_WITH_INTEGERS = 2.0**8  # times the usual penalty
_CHANCE_PENALTY = 2.0**12  # the least one for a whole unit of probability
_LOOSE = 0.1  # of the target, to which a batch is solved
_MOST_ITERATIONS = 1000


def room_for(costs: Costs, count: int, size: int) -> Array:
    """Return the room of the first `count` levels: an error that a batch hardly ever exceeds.

    The batch has `size` scenarios, and the outputs of `costs` are the levels on a larger sample.
    """
    feasible = np.isfinite(costs.values)[..., None]
    ratios = feasible * (1.0 if costs.weights is None else costs.weights[..., None])
    levels = np.where(feasible, np.asarray(costs.outputs)[..., :count], 0.0)
    if costs.exhaustive:  # there are no batches, so the scenarios count as independent
        means = (ratios * levels).sum(axis=0) / ratios.sum()
        return _DEVIATIONS * np.sqrt((ratios * (levels - means) ** 2).sum(axis=0) / size)
    deviations = ratios * (levels - (ratios * levels).sum(axis=(0, 1)) / ratios.sum())
    spread = deviations.mean(axis=1).std(axis=0, ddof=1) * math.sqrt(levels.shape[1] / size)
    return _DEVIATIONS * (spread + np.abs(deviations).max(axis=(0, 1)) / size)


def lower_bound(
    sample: SampleAverage, candidate: Candidate, room: Array, rule: StoppingRule
) -> float:
    """Bound the optimum of a sample from below, with each limit free to move within its room."""
    problem, coupling = sample.problem, coupling_of(sample.problem)
    count, multipliers = coupling.priced, without_noise(candidate.multipliers)
    least = np.append(
        np.maximum(candidate.penalties[:count], FIRST_PENALTY),
        np.full(len(coupling.chances), _CHANCE_PENALTY),
    )
    if len(problem.first.integers):  # a step that gains much may pass a limit by little
        least = least * np.where(np.arange(len(least)) < count, _WITH_INTEGERS, 1.0)
    limits = Limits(
        coupling.lowest,
        np.zeros(len(multipliers)),
        np.maximum(least, _PENALTY * np.abs(multipliers)),
        multipliers,
        room,
    )
    relaxation = (
        mixing.relaxation(sample, candidate.point, limits[count:]) if coupling.chances else None
    )
    feasible_set = FeasibleSet(problem, candidate.cuts, sample.deadline)
    solver = LagrangianSolver(sample, feasible_set, rule, relaxation=relaxation)
    return solver.solve(limits[:count], candidate.solved(count)).bound


def replicate(
    problem: Problem,
    deadline: Deadline,
    candidate: Candidate,
    optimum: Candidate,
    seed: Seed,
    size: int,
    room: Array,
    target: float,
    proposal: Proposal,
    risk: RiskMeasure | None,
    threshold: float,
) -> float:
    """Run one replication, and return its gap on a fresh batch of `size` scenarios.

    That is the candidate's cost plus the multipliers times its levels, less a lower bound on the
    batch's optimum. The multipliers are those of `optimum`, the best decision that the search
    knows. `target` is the absolute gap sought, and `threshold` the value at risk of the objective.
    """
    scenarios = problem.sample(seed, size, proposal)
    policy = DecisionWithRule(candidate.point, recourse_rule=candidate.recourse_rule)
    costs, levels = policy.costs_in(problem, deadline, scenarios.features)
    if not (feasible := np.isfinite(costs)).any():
        return math.inf
    scenarios = scenarios.given(feasible)
    term = levels[feasible, : len(room)] @ optimum.multipliers
    ours = float(scenarios.weights @ (risk_adjusted(risk, costs[feasible], at=threshold) + term))
    rule = StoppingRule(
        _LOOSE * target, reference=ours, share=_LOOSE, budget=_MOST_ITERATIONS * size, patient=False
    )
    return scenarios.mass * (
        ours - lower_bound(SampleAverage(problem, scenarios, deadline), optimum, room, rule)
    )
