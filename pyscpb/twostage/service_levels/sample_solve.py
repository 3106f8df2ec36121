"""Solving one sample under all service levels, for a decision and its recourse rule.

A chance constraint is met by a penalty method of our own. The worst scenarios are let off, and the
others pay for their violation, which is an ordinary problem. The penalty is set so that a *band* of
scenarios still fails. As the band narrows to nothing, the decision nears a local optimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.records import storable
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.interior import has_long_recourse
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels import mixing
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.lagrangian_solve import (
    FIRST_PENALTY,
    LagrangianSolution,
    attached,
    coupled_form,
    is_held,
    read_solution,
    solve_within_limits,
)
from pyscpb.twostage.service_levels.limits import Limits
from pyscpb.twostage.service_levels.recourse_rule import (
    INSISTING,
    VIOLATED,
    RecourseRule,
    allowed_failures,
    fit_multipliers,
    keeping_costs,
    key_of,
    with_penalties,
)
from pyscpb.twostage.service_levels.responses import FAINT, lagrangian_of, respond

# The bands, as shares of the scenarios that may fail: from a cold start, and from a near one.
COLD_BANDS, WARM_BANDS = (1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 4, 1 / 4, 1 / 8), (1 / 4, 1 / 4, 1 / 8)
_MOST_CHANGE = 8.0  # of a penalty, in one step
_MOST_REPEATS = 8  # of the steps whose band is far too wide
_ABANDONED = 8.0  # a band so many times too wide shows a penalty below the cost of keeping the rows
_HARDER, _MOST_HARDENINGS = 16.0, 4
_LEAST_PENALTY, _MOST_PENALTY = 2.0**-10, 2.0**22
_NO_LIMIT = 1e12  # the big-M of a violation, which the solver shrinks to what the rows imply
_RULE_SHARE, _RULE_NOISE = 0.2, 1e-7  # of the gap or of the cost, that a long stage's rule may add
_ROUNDING = 1e-9  # of a sum of probabilities


@storable
@dataclass(frozen=True)
class Candidate:
    """A decision and its recourse rule, with their cost and levels on the sample that gave them.

    `levels`, `multipliers` and `penalties` have an entry for each requirement, and `cuts` are the
    feasibility cuts so far. The other figures are as in `LagrangianSolution`.
    """

    point: Array
    recourse_rule: RecourseRule
    cost: float
    bound: float
    levels: Array
    multipliers: Array
    penalties: Array
    cuts: FeasibilityCuts
    radius: float = 0.0
    attainable: bool = True
    duals: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def at(problem: Problem, point: Array, cuts: FeasibilityCuts) -> Candidate:
        """Return a start, whose recourse keeps every level as low as it can."""
        coupling = coupling_of(problem)
        count, chances = len(coupling.requirements), len(coupling.chances)
        multipliers = np.where(np.isinf(coupling.lowest), FIRST_PENALTY, FAINT)[
            None, : coupling.priced
        ]
        recourse_rule, zeros = (
            RecourseRule(multipliers, np.ones(1), np.full(chances, np.inf)),
            np.zeros(count),
        )
        return Candidate(
            point,
            recourse_rule,
            math.inf,
            -math.inf,
            zeros,
            zeros,
            np.maximum(FIRST_PENALTY, coupling.costliest),
            cuts,
        )

    def solved(self, count: int) -> LagrangianSolution:
        """Return what concerns the first `count` requirements, which are the mean limits."""
        levels, multipliers, penalties = (
            each[:count] for each in (self.levels, self.multipliers, self.penalties)
        )
        return LagrangianSolution(
            self.point, self.cost, self.bound, levels, multipliers, penalties, self.radius
        )


class SampleSolver:
    """Solves a sample with each level between `lower` and `upper`, from the `last` candidate.

    The recourse rule is fitted on the same scenarios, or on those of `rule_sample`.
    """

    def __init__(
        self,
        sample: SampleAverage,
        lower: Array,
        upper: Array,
        last: Candidate,
        rule: StoppingRule,
        observe: Observer = unobserved,
        rule_sample: SampleAverage | None = None,
    ) -> None:
        self._rule_sample = rule_sample
        self._sample, self._problem, self._rule, self._observe = (
            sample,
            sample.problem,
            rule,
            observe,
        )
        self._count = count = coupling_of(sample.problem).priced
        self._lower, self._upper = lower[:count], upper[:count]
        self._allowed = (allowed_failures(sample.problem) + upper[count:]).clip(min=0.0)
        self._feasible_set = FeasibleSet(sample.problem, last.cuts, sample.deadline)
        self._solved = self._start = last.solved(count)
        self._penalties, self._chance_multipliers = last.penalties[count:], last.multipliers[count:]
        self._band_duals = last.duals  # a band averages them, and a hard boundary does not

    def solve(self, bands: tuple[float, ...]) -> Candidate:
        """Solve by the penalty method, whose band takes each of these widths in turn."""
        if not len(self._allowed):
            self._solve(self._sample)
            return self._candidate(np.zeros((len(self._sample), 0), dtype=bool))
        if not is_held(self._problem):
            self._narrow(bands)
        return self._harden()

    def solve_exactly(self, branching: Branching) -> Candidate | None:
        """Solve the extensive form with a binary for each scenario and chance constraint.

        Return None if it has no solution.
        """
        sample, problem, count = self._sample, self._problem, len(self._allowed)
        hard = np.full(count, np.inf)
        chances = Limits.fixed(-hard, self._allowed - allowed_failures(problem), hard)
        limits = Limits.fixed(self._lower, self._upper, np.full(self._count, np.inf))
        form, levels, constants = coupled_form(sample, self._feasible_set.stage)
        stage = attached(form, mixing.relaxation(sample, self._solved.point, chances, exact=True))
        each = np.arange(count * len(sample))
        places = problem.second.inputs + problem.second.variables * np.arange(len(sample))
        violations = (coupling_of(problem).violations[:, None] + places).ravel()
        links = [
            Entries.fixed(each, violations, 1.0),
            Entries.fixed(each, form.variables + each, -_NO_LIMIT),
        ]
        stage = stage.with_rows(
            Entries.join(links), np.full(len(each), -np.inf), np.zeros(len(each))
        )
        stage = limits.on(stage, levels, constants)
        sample.spend(len(sample))
        found = solve_deterministic(stage, sample.deadline, problem.tuning, branching)
        if found.value == math.inf:
            return None
        self._solved = read_solution(sample, stage, found, levels, constants, limits, self._solved)
        if found.value == -math.inf:
            return self._candidate(np.zeros((len(sample), count), dtype=bool))
        let_off = found.point[form.variables + each].reshape(count, -1).T > 0.5
        return self._candidate(let_off, self._solved.bound)

    def _narrow(self, bands: tuple[float, ...]) -> None:
        """Solve with ever narrower bands.

        The cost at a band's far end gives the chance constraint's multiplier.
        """
        lowest, step, repeats = np.full(len(self._allowed), _LEAST_PENALTY), 0, 0
        while step < len(bands):
            wanted = bands[step] * self._allowed
            let_off = self._worst(self._costs(self._penalties), self._allowed - wanted)[0]
            if not self._solve(self._penalised(let_off, self._penalties)):
                if (repeats := repeats + 1) > _MOST_REPEATS:
                    return
                self._penalties = _MOST_CHANGE * self._penalties
                continue
            band = self._sample.weights @ (self._failures(let_off, self._penalties) & ~let_off)
            ratios = band / wanted.clip(min=_ROUNDING)
            if step == len(bands) - 1:
                ends = self._worst(self._costs(self._penalties), self._allowed - wanted)[1]
                self._chance_multipliers = (1 - bands[step] / 2) * ends
                self._band_duals = self._solved.duals
            lowest = np.where(ratios > _ABANDONED, 2 * self._penalties, lowest)
            if (ratios > _ABANDONED / 2).any() and repeats < _MOST_REPEATS and step == 0:
                repeats += 1
            else:
                step += 1
                ratios *= bands[step - 1] / bands[min(step, len(bands) - 1)]
            change = ratios.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
            self._penalties = (change * self._penalties).clip(lowest, _MOST_PENALTY)

    def _harden(self) -> Candidate:
        """Let off all that may be, and raise the penalties until no other scenario fails."""
        scenarios = len(self._sample) * self._allowed
        penalties = (self._penalties * scenarios.clip(min=_HARDER)).clip(max=_MOST_PENALTY)
        for _ in range(_MOST_HARDENINGS):
            let_off = self._worst(self._costs(penalties), self._allowed)[0]
            if self._solve(self._penalised(let_off, penalties)):
                shares = self._sample.weights @ self._failures(let_off, penalties)
                if (shares <= self._allowed + _ROUNDING).all():
                    break
            penalties = (_HARDER * penalties).clip(max=_MOST_PENALTY)
        return self._candidate(let_off)

    def _solve(self, sample: SampleAverage) -> bool:
        """Solve from the last decision, and tell whether there is an optimum."""
        last = self._solved
        if last.cost == -math.inf:
            last = self._start
        self._start = last
        rule = replace(self._rule, budget=self._rule.budget - self._sample.spent + sample.spent)
        self._solved = solve_within_limits(
            sample, self._feasible_set, self._lower, self._upper, last, rule, self._observe
        )
        return self._solved.cost > -math.inf

    @property
    def _point(self) -> Array:
        return self._start.point if self._solved.cost == -math.inf else self._solved.point

    def _penalised(self, let_off: Array, penalties: Array | float) -> SampleAverage:
        sample = self._sample
        features = with_penalties(self._problem, sample.features, np.where(let_off, 0.0, penalties))
        return sample.of(self._problem, replace(sample.scenarios, features=features))

    def _costs(self, penalties: Array) -> Array:
        sample, multipliers = self._sample, self._solved.multipliers + FAINT
        tasks = [
            (self._point, multipliers, penalties, sample.features[span])
            for span in sample.spans(len(sample))
        ]
        sample.spend(len(sample))
        return np.vstack(sample.map(_keeping_costs, tasks))

    def _failures(self, let_off: Array, penalties: Array | float) -> Array:
        sample, multipliers = self._sample, self._solved.multipliers + FAINT
        features = with_penalties(
            self._problem, sample.features, np.where(let_off, FAINT, penalties)
        )
        tasks = [(self._point, multipliers, features[span]) for span in sample.spans(len(sample))]
        sample.spend(len(sample))
        return np.vstack(sample.map(_failures, tasks))

    def _worst(self, costs: Array, shares: Array) -> tuple[Array, Array]:
        """Mark each constraint's costliest scenarios up to its share, and give the next cost."""
        order = np.argsort(-costs, axis=0, kind="stable")
        within = self._sample.weights[order].cumsum(axis=0) <= shares + _ROUNDING
        marks = np.zeros(costs.shape, dtype=bool)
        np.put_along_axis(marks, order, within, axis=0)
        return marks, np.where(marks, 0.0, costs).max(axis=0)

    def _enough(self) -> float:
        """Return the recourse cost that a rule need not beat, where each trial is a long solve."""
        solved, problem = self._solved, self._problem
        is_long = has_long_recourse(problem) or self._rule_sample is not None
        if not is_long or not math.isfinite(solved.cost - solved.bound):
            return -math.inf
        most = solved.cost + max(
            0.0 if self._rule_sample is None else self._rule.slack(solved.cost),
            _RULE_SHARE * (solved.cost - solved.bound),
            _RULE_NOISE * abs(solved.cost - problem.constant),
        )
        return most - Functions(problem.first).cost(solved.point)[0]

    def _candidate(self, let_off: Array, bound: float | None = None) -> Candidate:
        """Fit the recourse rule to the decision. The candidate's levels are the rule's."""
        sample, problem, solved = self._sample, self._problem, self._solved
        has_chances = len(self._allowed) > 0
        recourse_rule, levels = (
            RecourseRule(solved.multipliers[None], np.ones(1), np.zeros(0)),
            solved.levels,
        )
        failures = np.zeros(len(self._allowed))
        if solved.cost > -math.inf:
            penalties = np.maximum(solved.penalties, 4 * np.abs(solved.multipliers))
            limits = Limits.fixed(self._lower, self._upper, penalties)
            tolerance = StoppingRule(self._rule.tolerance / 4).slack(
                solved.cost if solved.cost < math.inf else 0.0
            )
            posed = self._penalised(let_off, INSISTING) if has_chances else sample
            if self._rule_sample is not None:
                posed, tolerance = self._rule_sample, _RULE_SHARE * self._rule.slack(solved.cost)
            recourse_rule, levels = fit_multipliers(
                posed, solved.point, limits, solved.multipliers, tolerance, self._enough()
            )
        if solved.cost > -math.inf and has_chances:
            failures = sample.weights @ self._failures(let_off, INSISTING)
            if sample.scenarios.exhaustive:
                listed = [
                    [key_of(problem, each) for each in sample.features[marks]]
                    for marks in let_off.T
                ]
                recourse_rule = replace(
                    recourse_rule, thresholds=np.full(len(listed), np.inf), given_up=listed
                )
            else:
                costs = self._costs(np.full(len(self._allowed), INSISTING))
                recourse_rule = replace(
                    recourse_rule, thresholds=self._worst(costs, self._allowed)[1] + VIOLATED
                )
        return Candidate(
            solved.point,
            recourse_rule,
            solved.cost,
            bound if bound is not None else -math.inf if has_chances else solved.bound,
            np.append(levels, failures - allowed_failures(problem)),
            np.append(solved.multipliers, self._chance_multipliers),
            np.append(solved.penalties, self._penalties),
            self._feasible_set.cuts,
            solved.radius,
            solved.attainable and bool((failures <= self._allowed + _ROUNDING).all()),
            self._band_duals if has_chances and not sample.scenarios.exhaustive else solved.duals,
        )


def _keeping_costs(problem: Problem, deadline: Deadline, *arguments: Array) -> Array:
    return keeping_costs(problem, deadline, *arguments)[0]


def _failures(
    problem: Problem, deadline: Deadline, point: Array, multipliers: Array, features: Array
) -> Array:
    batch = respond(lagrangian_of(problem, multipliers, thrifty=True), deadline, point, features)[0]
    return np.asarray(batch.variables)[:, coupling_of(problem).violations] > VIOLATED
