"""A given decision with its recourse rule, and what follows from it in each scenario."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import InfeasibleError
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.indicators import Indicators
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.feasibility.diagnosis import check_decision, conflict
from pyscpb.recourse.preparation import well_scaled
from pyscpb.recourse.rare_events.axes import Axes, axes_of
from pyscpb.recourse.rare_events.figures import find_events_of_figures
from pyscpb.recourse.rare_events.search import EventsFound
from pyscpb.recourse.second_stage import SecondStage, capabilities_of
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.big_m import with_second_stage_shrunk
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.reformulation.risk.stored import risk_from
from pyscpb.reformulation.scaling import Scaled
from pyscpb.runtime.options import Options
from pyscpb.runtime.workers import Workers
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.oracle import Batch
from pyscpb.twostage.certificate.importance import size_for_estimate
from pyscpb.twostage.decision import FixedDecision
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.finite import has_few_binaries
from pyscpb.twostage.service_levels.form import coupled, coupling_of
from pyscpb.twostage.service_levels.measuring import DecisionWithRule, first_stage_cost
from pyscpb.twostage.service_levels.recourse_rule import RecourseRule, follow
from pyscpb.twostage.service_levels.sample_solve import Candidate, SampleSolver
from pyscpb.twostage.service_levels.saved_rule import (
    matches_requirements,
    recourse_rule_from,
    rule_as_data,
)
from pyscpb.twostage.service_levels.steps import holding, padded
from pyscpb.uncertainty.proposal import Proposal
from pyscpb.uncertainty.sampler import ScenarioSet

_FITTING_SECONDS, _FEWEST_FITTED, _MOST_FITTED = 2.0, 256, 32_768  # a bare decision's own sample
_FITTED_GAP = 1e-7
_NOT_WORTH_THE_KERNEL = 2048  # scenarios of a tiny stage, which HiGHS solves while that loads
_SOLVED_AT_ONCE = 50_000  # scenarios times their size, whose trees are held together


@dataclass(frozen=True)
class Given:
    """A decision in the user's units. That of a result comes with the result's multipliers."""

    decision: Array
    multipliers: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class UsersTerms:
    """Converts scaled solutions into the user's values, from which `Indicators` are computed.

    A variable is its `origin` plus its unit times its scaled value. `random` counts the random
    values.
    """

    decision: Array
    origin: Array | float
    units: Array
    dual_units: Array
    random: int

    def of(self, batch: Batch, features: Array) -> Array:
        """Return a row for each scenario: the decision, recourse, random values and duals."""
        count = len(features)
        variables = self.origin + np.asarray(batch.variables)[:, : len(self.units)] * self.units
        duals = np.full((count, len(self.dual_units)), np.nan)
        if batch.duals is not None:
            duals = batch.duals[:, : len(self.dual_units)] * self.dual_units
        decision = np.broadcast_to(self.decision, (count, len(self.decision)))
        return np.hstack([decision, variables, features[:, : self.random], duals])


@dataclass(frozen=True)
class Plan:
    """A decision as a point of the scaled problem, with a recourse rule under service levels."""

    scaling: Scaled
    point: Array
    recourse_rule: RecourseRule | None = None

    @property
    def problem(self) -> Problem:
        return self.scaling.problem

    @property
    def terms(self) -> UsersTerms:
        """Return the conversion to the user's units. A service level's rows get no dual."""
        problem, scaling, labels = self.problem, self.scaling, self.problem.second_labels
        count, rows = len(problem.first_labels.variables), len(problem.first_labels.rows)
        dual_units = problem.sign * scaling.factors[rows:-1] / scaling.factors[-1]
        dual_units[list(labels.negated)] *= -1
        for each in problem.coupling.requirements if problem.coupling else ():
            dual_units[list(each.rows)] = np.nan
        decision = problem.decision_at(self.point)
        return UsersTerms(
            decision,
            scaling.variable_origin,
            scaling.units[count:],
            dual_units,
            problem.sampler.size,
        )

    def subject(self, indicators: Indicators | None = None) -> tuple[Problem, FixedDecision]:
        """Return the problem and the policy to evaluate. Any indicators are its further figures."""
        plain = FixedDecision(self.point)
        if self.recourse_rule is not None:
            plain = DecisionWithRule(self.point, recourse_rule=self.recourse_rule)
        if indicators is None:
            return self.problem, plain
        return self.problem, _WithIndicators(
            self.point,
            plain=plain,
            recourse_rule=self.recourse_rule,
            indicators=indicators,
            terms=self.terms,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithIndicators(FixedDecision):
    """The `plain` policy, with the user's indicators as its further figures."""

    plain: FixedDecision
    recourse_rule: RecourseRule | None
    indicators: Indicators
    terms: UsersTerms

    def outputs(self, model: Problem) -> int:
        return len(self.indicators)

    def costs_in(
        self, problem: Problem, deadline: Deadline, features: Array
    ) -> tuple[Array, Array]:
        if self.recourse_rule is None:
            first = Functions(problem.first).cost(self.point)[0]
        else:
            first = first_stage_cost(problem, self.point)
        batch = solutions(problem, deadline, self.point, self.recourse_rule, features)
        return first + batch.values, self.indicators.at(self.terms.of(batch, features))

    def rare_events(
        self, model: Problem, axes: Axes, risk: RiskMeasure | None, seed: Seed, deadline: Deadline
    ) -> EventsFound:
        """Search the indicators, and the cost, whose events may make the decision infeasible."""
        own = find_events_of_figures(self.figures(model, deadline), axes, seed)
        return EventsFound.joined([self.plain.rare_events(model, axes, risk, seed, deadline), own])


def scaled_for_evaluation(original: Problem, deadline: Deadline = NEVER) -> Scaled:
    """Return the problem scaled, with the big-Ms of its second stage shrunk."""
    scaling = well_scaled(original, deadline=deadline)
    return replace(scaling, problem=with_second_stage_shrunk(scaling.problem))


def plan_of(scaling: Scaled, original: Problem, given: Given, deadline: Deadline = NEVER) -> Plan:
    """Check a given decision, and return it as a plan.

    Without service levels it is in the units of `scaling`. With them, the problem is scaled anew,
    and the recourse rule is read from the given multipliers.
    """
    if original.requirements:
        scaling = coupled(original, risk_from(given.multipliers["risk"]), deadline)
    point = check_decision(scaling.problem, scaling.problem.point_at(given.decision))
    if not original.requirements:
        return Plan(scaling, point)
    return Plan(scaling, *recourse_rule_from(scaling.problem, point, given.multipliers))


def with_multipliers(original: Problem, given: Given, options: Options) -> Given:
    """Give a decision the multipliers that its service levels need, unless it has them.

    They are fitted on a sample of their own, or on all scenarios.
    """
    if not original.requirements or matches_requirements(original, given.multipliers):
        return given
    problem = coupled(original, options.risk).problem
    decision = check_decision(problem, problem.point_at(given.decision))
    held, coupling = holding(problem, decision), coupling_of(problem)
    start = Candidate.at(problem, padded(problem, decision), FeasibilityCuts())
    scenarios = _fitting_scenarios(problem, start, options)
    costs = follow(problem, NEVER, start.point, start.recourse_rule, scenarios.features).values
    if np.isinf(costs).all():
        raise InfeasibleError(
            f"The decision is infeasible: {conflict(problem, start.point, scenarios.features[0])}."
        )
    with Workers(
        options.workers, options.executor, capabilities_of(problem).releases_gil
    ) as workers:
        sample = SampleAverage(held, scenarios.given(np.isfinite(costs)), NEVER, workers)
        rule = StoppingRule(gap=_FITTED_GAP, exact_budget=0)
        solver = SampleSolver(sample, coupling.lowest, np.zeros(len(coupling.lowest)), start, rule)
        found = (
            solver.solve_exactly(Branching()) if has_few_binaries(sample) else None
        ) or solver.solve(())
    return replace(
        given, multipliers=rule_as_data(problem, found.point, found.recourse_rule, options.risk)
    )


def _fitting_scenarios(problem: Problem, start: Candidate, options: Options) -> ScenarioSet:
    """Return all scenarios, or a sample with the rare events that matter at the start."""
    if is_enumerable(problem):
        return problem.all_scenarios()
    seed = (options.seed, Purpose.EVALUATE, Purpose.SAMPLE, 0)
    policy = DecisionWithRule(start.point, recourse_rule=start.recourse_rule)
    found = policy.rare_events(problem, axes_of(problem.sampler), None, (*seed, 0), NEVER)
    proposal = Proposal(found.events)
    size = scenarios_in(problem, _FITTING_SECONDS, _FEWEST_FITTED)
    size = max(size, size_for_estimate(problem, proposal, None))
    return problem.sample(seed, min(size, _MOST_FITTED), proposal)


def solutions(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    recourse_rule: RecourseRule | None,
    features: Array,
) -> Batch:
    """Return each scenario's recourse, with its cost, its variables and any duals."""
    if recourse_rule is not None:
        return follow(problem, deadline, point, recourse_rule, features)
    oracle, size = SecondStage(problem, deadline), len(features)
    if is_doubtful(problem) and not problem.has_integer_recourse:  # each answer is checked
        batch = Batch.unsolved(problem.second, size, None, in_full=True)
        for row, scenario in enumerate(features):
            deadline.check()
            batch.put(row, oracle.solve(point, scenario))
        return batch
    if problem.has_integer_recourse:
        size = max(_SOLVED_AT_ONCE // problem.second.size, 1)
    elif not capabilities_of(problem).compiled and size <= _NOT_WORTH_THE_KERNEL:
        size = problem.tuning.tiny_lp_scenarios - 1
    batches = [
        oracle.solve_many(point, features[first : first + size], in_full=True)
        for first in range(0, len(features), size)
    ]
    values = np.concatenate([batch.values for batch in batches])
    variables = np.concatenate([np.asarray(batch.variables) for batch in batches])
    if problem.has_integer_recourse:
        return Batch(values, None, None, variables)
    return Batch(
        values,
        None,
        None,
        variables,
        np.concatenate([np.asarray(batch.duals) for batch in batches]),
    )
