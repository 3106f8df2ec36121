"""The SAA problem with integer recourse: which bound and which decision come from where."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyscpb.core.arrays import Array
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.extensive import solve_in_one_call
from pyscpb.twostage.saa.groups import bound_by_groups
from pyscpb.twostage.saa.integer_lshaped import solve_by_integer_lshaped
from pyscpb.twostage.saa.ladder import climb
from pyscpb.twostage.saa.routes import Route, quick_extensive_count
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_ROUNDING = 1.001  # a search that ends exactly at its slack has met it


@dataclass(frozen=True)
class IntegerSolve:
    """`solve_relaxed` solves an SAA problem whose second stage is continuous."""

    sample: SampleAverage
    feasible_set: FeasibleSet
    rule: StoppingRule
    observe: Observer
    solve_relaxed: Callable[[SampleAverage, FeasibleSet, Array, StoppingRule], SAASolution]

    def by(self, route: Route, start: Array) -> SAASolution:
        """Decomposition or the relaxation goes first, and the extensive form closes the rest."""
        sample, rule, tuning = self.sample, self.rule, self.sample.problem.tuning
        size, found = len(sample) * sample.problem.second.size, None
        if size <= tuning.exact_integer_form or not suits_cuts(sample.problem):
            return self._by_extensive_form(start)
        small = len(sample) <= quick_extensive_count(sample.problem)
        if sample.scenarios.exhaustive:
            small = size <= tuning.fallback_integer_form
        if route is Route.INTEGER_LSHAPED and not rule.relaxed:
            found = solve_by_integer_lshaped(
                sample, self.feasible_set, start, rule, self.observe, small
            )
        elif route is not Route.EXTENSIVE_FORM or not small or not rule.patient:
            found = self._by_relaxation(start)
        if found is None:
            return self._by_extensive_form(start)
        if self._ends(found):
            return found
        if route is Route.EXTENSIVE_FORM and not small and found.value < math.inf:
            found = self._by_groups(found)
        # A large form is only for a finite problem that has no gap to end at.
        insists = sample.scenarios.exhaustive and math.isinf(rule.exact_budget)
        if self._ends(found) or not (small or insists or found.value == math.inf):
            return found
        return self._by_extensive_form(found.point)

    def _by_relaxation(self, start: Array) -> SAASolution:
        """The relaxation gives the bound. Only a search needs its decision's true cost."""
        sample, rule = self.sample, self.rule
        loose = replace(rule, budget=math.inf, exact_budget=rule.exact_budget and math.inf)
        try:
            relaxed = self.solve_relaxed(sample.relaxed, self.feasible_set, start, loose)
        finally:
            sample.raise_bound(sample.relaxed.bound)
        if not math.isfinite(relaxed.value):
            return relaxed
        sample.raise_bound(relaxed.bound)
        if not rule.patient:
            totals = sample.relaxed.at(relaxed.point).totals
            return replace(relaxed, point=start, value=sample.at(start).value, totals=totals)
        sample.at(relaxed.point)
        return self._best(relaxed)

    def _by_groups(self, found: SAASolution) -> SAASolution:
        sample, rule = self.sample, self.rule
        point = (sample.relaxed.best or found).point
        if rule.patient:
            climb(sample, self.feasible_set, found.point, self.observe, is_mere_start=False)
            found = self._best(found)
        size, slack = quick_extensive_count(sample.problem), rule.slack(found.value, sample.spent)
        sample.raise_bound(bound_by_groups(sample, self.feasible_set.cuts, point, size, slack / 2))
        return replace(found, bound=min(sample.bound, found.value))

    def _by_extensive_form(self, start: Array) -> SAASolution:
        sample, rule = self.sample, self.rule
        branching = Branching(rule.tolerance, nodes=sample.problem.tuning.sample_nodes)
        if not rule.patient:
            branching = replace(branching, tolerance=rule.slack(sample.at(start).value))
        if sample.scenarios.exhaustive:
            expensive = sample.spent >= rule.exact_budget
            branching = Branching(rule.absolute_gap, gap=rule.gap) if expensive else Branching()
        return solve_in_one_call(sample, self.feasible_set, branching, start, self.observe)

    def _best(self, otherwise: SAASolution) -> SAASolution:
        best, cuts = self.sample.best, self.feasible_set.cuts
        if best is None or not self.feasible_set.contains(best.point):
            return SAASolution(otherwise.point, math.inf, self.sample.bound, cuts)
        self.observe(best.point, best.value)
        bound = min(self.sample.bound, best.value)
        return SAASolution(best.point, best.value, bound, cuts, totals=best.totals)

    def _ends(self, found: SAASolution) -> bool:
        sample, rule = self.sample, self.rule
        if rule.relaxed or found.value == -math.inf or sample.spent + len(sample) > rule.budget:
            return True
        closed = found.value - found.bound <= _ROUNDING * rule.slack(found.value, sample.spent)
        return found.value < math.inf and (closed or found.is_exact(rule.constant))
