"""The steps of a run with service levels, each of which a checkpoint can replay."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import InfeasibleError, ModelError
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Squares
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.rare_events.figures import find_events_of_figures
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic, within
from pyscpb.solvers.oracle import Failure
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.importance import seek_rare_events
from pyscpb.twostage.certificate.replications import BATCHES, GapEstimate
from pyscpb.twostage.context import Context
from pyscpb.twostage.enclosure import Enclosure
from pyscpb.twostage.methods.saa_round import screen
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.certificate import replicate, room_for
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.lagrangian_solve import coupled_form
from pyscpb.twostage.service_levels.limits import Limits
from pyscpb.twostage.service_levels.measuring import (
    DecisionWithRule,
    Measurement,
    measurement_of,
)
from pyscpb.twostage.service_levels.recourse_rule import with_penalties
from pyscpb.twostage.service_levels.reporting import missed_limits
from pyscpb.twostage.service_levels.responses import boxed, lagrangian_of
from pyscpb.twostage.service_levels.sample_solve import Candidate, SampleSolver
from pyscpb.uncertainty.sampler import ScenarioSet

_START_SCENARIOS, _START_SIZE = 8, 20_000  # of the extensive form that gives a start
_START_PENALTY = 2.0**8
_ROOM_BATCHES = 16
_MOST_SCREENINGS = 5


def holding(problem: Problem, decision: Array) -> Problem:
    """Return the problem with the decision fixed, so that only the thresholds are left to find."""
    first, none = within(problem.first.relaxed(), decision, decision), Affine.fixed()
    if first.kind != "linear":  # its value is then a constant, which no rule depends on
        first = replace(first, squares=Squares(), smooth=())
    return replace(
        problem, first=replace(first, matrix=Entries.fixed(), row_lower=none, row_upper=none)
    )


def padded(problem: Problem, decision: Array) -> Array:
    """Return a decision as a point of the problem, with 0 for each threshold."""
    return np.pad(decision, (0, problem.first.variables - len(decision)))


def rough_start(problem: Problem, deadline: Deadline) -> Array:
    """Return the optimum of a few scenarios with the integers relaxed, or else the origin."""
    deadline.check()
    coupling, count = coupling_of(problem), coupling_of(problem).priced
    size = _START_SCENARIOS if _START_SCENARIOS * problem.second.size <= _START_SIZE else 1
    features = problem.scenarios((0, Purpose.START), 32 * size).reshape(32, size, -1)
    features = with_penalties(
        problem, features[0] if size > 1 else features.mean(axis=0), _START_PENALTY
    )
    sample = SampleAverage(problem, ScenarioSet.equally_likely(features), deadline)
    limits = Limits.fixed(coupling.lowest[:count], np.zeros(count), np.full(count, _START_PENALTY))
    with suppress(Failure, ModelError):
        form, levels, constants = coupled_form(sample, problem.first.relaxed())
        found = solve_deterministic(limits.on(form, levels, constants), deadline, problem.tuning)
        if math.isfinite(found.value):
            return found.point[: problem.first.variables]
    return np.zeros(problem.first.variables)


def unattainable(
    problem: Problem, levels: list[Summary], missed: Array, is_given: bool
) -> InfeasibleError:
    """Return the error for `missed` limits that no decision, or not the given one, can meet."""
    if is_given:
        return InfeasibleError(
            "The decision has no gap, since "
            f"{missed_limits(problem, levels, missed, 'is at best')}."
        )
    several = " while the other limits hold as far as they can" * (len(levels) > 1)
    return InfeasibleError(
        "No decision was found that meets the limits: "
        f"{missed_limits(problem, levels, missed, 'is at best')}"
        f"{several}. Relax the limit, or add capacity."
    )


class Steps:
    """The steps that both searches take: solve a sample, measure a candidate, bound its gap.

    `latest` is the last candidate that a solve has returned. With an `enclosure`, its lower problem
    is solved, and its upper one is `problem`, on which the recourse rule is fitted and measured.
    """

    def __init__(self, context: Context, enclosure: Enclosure | None = None) -> None:
        if enclosure is not None:
            upper = replace(context.problem, sampler=enclosure.upper)
            context = replace(context, base=upper, problem=upper)
        self.context, self.problem, self.enclosure = context, context.problem, enclosure
        self.deadline = context.run.deadline_at(context.problem.tuning.late_share)
        self.latest: Candidate | None = None

    def sample(self, problem: Problem, scenarios: ScenarioSet) -> SampleAverage:
        """Return the sample average problem of these scenarios, whose solves the run counts."""
        context = self.context
        return SampleAverage(
            problem, scenarios, self.deadline, context.workers, on_spend=context.incumbent.spend
        )

    def solve(
        self,
        problem: Problem,
        seed: Seed | None,
        size: int,
        aims: tuple[Array, Array],
        last: Candidate,
        rule: StoppingRule,
        bands: tuple[float, ...],
    ) -> Candidate:
        """Solve the sample of this seed, or all scenarios if it is None.

        `aims` are the lower and upper limits on its levels. If screening finds the decision
        infeasible in other scenarios, the sample is solved again with their cuts.
        """
        context, incumbent = self.context, self.context.incumbent

        def observe(point: Array, value: float) -> None:
            if self.latest is None and problem is self.problem:
                incumbent.move_to(point)
            context.report("finish", value)

        def compute() -> Candidate:
            scenarios = (
                problem.all_scenarios()
                if seed is None
                else problem.sample(seed, size, context.proposal)
            )
            rule_sample = None
            if self.enclosure is not None:
                rule_sample = self.sample(problem, scenarios)
                scenarios = replace(problem, sampler=self.enclosure.lower).all_scenarios()
            found = replace(last, cuts=incumbent.cuts if problem is self.problem else last.cuts)
            for number in range(_MOST_SCREENINGS):
                sample = self.sample(problem, scenarios)
                try:
                    solver = SampleSolver(sample, *aims, found, rule, observe, rule_sample)
                    found = self.in_cells(solver.solve(bands))
                finally:
                    if (
                        seed is None
                        and problem is self.problem
                        and not coupling_of(problem).chances
                    ):
                        context.gap_test.raise_bound(sample.bound)
                if sample.is_cut_short:  # no step for a checkpoint, but the best that there is
                    self.latest = found
                    raise Expired
                if seed is None or problem is not self.problem or not math.isfinite(found.cost):
                    break
                feasible_set = FeasibleSet(problem, found.cuts, self.deadline)
                point, spent = screen(
                    context,
                    feasible_set,
                    found.point,
                    seed[-1] * _MOST_SCREENINGS + number,
                    rule.budget,
                )
                incumbent.spend(spent)
                if point is found.point:
                    break
                found = replace(found, point=point, cuts=feasible_set.cuts)
            context.report("finish", found.cost)
            return found

        inputs = [
            problem is self.problem,
            seed,
            size,
            aims,
            last,
            rule,
            bands,
            context.proposal,
            incumbent.cuts,
        ]
        found = context.step("round", inputs, compute)
        if problem is self.problem and found.cost > -math.inf:
            incumbent.add_cuts(found.cuts)
        return found

    def in_cells(self, candidate: Candidate) -> Candidate:
        """Return the candidate whose rule acts in any scenario as it does in those of `problem`."""
        cells = [] if self.enclosure is None else self.enclosure.cells
        return replace(candidate, recourse_rule=replace(candidate.recourse_rule, cells=cells))

    def costs(self, candidate: Candidate, seed: Seed, samples: int, deadline: Deadline) -> Costs:
        """Return a candidate's costs on a fresh sample, with its levels as the outputs."""
        policy = DecisionWithRule(candidate.point, recourse_rule=candidate.recourse_rule)
        return self.context.evaluator(seed, samples, deadline).costs(self.problem, policy)

    def measure(
        self, candidate: Candidate, multipliers: Array, seed: Seed, samples: int, alpha: float
    ) -> Measurement:
        """Make a `measurement` as a step of the run."""
        context = self.context

        def compute() -> Measurement:
            found = self.measurement(candidate, multipliers, seed, samples, alpha, context.deadline)
            context.report("objective", found.assessment.objective.mean)
            return found

        return context.step(
            "levels", [candidate, multipliers, seed, samples, alpha, context.proposal], compute
        )

    def measurement(
        self,
        candidate: Candidate,
        multipliers: Array,
        seed: Seed,
        samples: int,
        alpha: float,
        deadline: Deadline,
    ) -> Measurement:
        """Estimate a candidate's objective and levels on a fresh sample.

        `alpha` is the error probability of the levels' test.
        """
        context, options = self.context, self.context.options
        context.monitor.show(context.incumbent.samples, "service levels")
        return measurement_of(
            self.problem,
            candidate.point,
            self.costs(candidate, seed, samples, deadline),
            multipliers,
            options.risk,
            options.confidence,
            (alpha, alpha / 2),
        )

    def seek_rare_events(self, candidate: Candidate) -> bool:
        """Seek the rare events of the cost and of each level, and tell whether to solve again.

        The Lagrangian problem is searched too, for its subgradient. There a limit whose multiplier
        is 0 takes its penalty in place of it.
        """
        count = coupling_of(self.problem).priced
        multipliers = np.where(
            candidate.multipliers == 0, candidate.penalties, candidate.multipliers
        )[:count]
        lagrangian = boxed(lagrangian_of(self.problem, multipliers, whole=True))
        policy = DecisionWithRule(candidate.point, recourse_rule=candidate.recourse_rule)
        figures = policy.figures(self.problem, self.context.deadline)
        also = partial(find_events_of_figures, figures, self.context.rare_events.axes)
        return seek_rare_events(replace(self.context, base=lagrangian), candidate.point, also)

    def gap_estimate(
        self,
        candidate: Candidate,
        optimum: Candidate,
        measured: Measurement,
        number: int,
        size: int,
        target: float,
    ) -> GapEstimate:
        """Run the replications of the test with this `number`, on batches of `size`.

        Their gaps leave out the mean of the multiplier term.
        """
        context, count = self.context, len(optimum.multipliers)

        def compute() -> Array:
            seed = context.seed(Purpose.THRESHOLD, number)
            return room_for(
                self.costs(optimum, seed, _ROOM_BATCHES * size, context.deadline), count, size
            )

        room = context.step("room", [optimum, number, size, context.proposal], compute)
        shared = (size, room, target, context.proposal, context.options.risk, measured.threshold)
        tasks = [
            (candidate, optimum, context.seed(Purpose.CERTIFICATE, number, batch), *shared)
            for batch in range(BATCHES)
        ]
        gaps = []
        for gap in context.map(replicate, context.deadline, tasks):
            gaps.append(gap - measured.multiplier_term.mean)
            context.monitor.show(
                context.incumbent.samples, f"certificate, batch {len(gaps)} of {BATCHES}"
            )
        return GapEstimate(size, np.array(gaps), measured.lagrangian.largest_deviation)
