"""Adaptive partitions (Song and Luedtke, 2015), for a first stage with many integers.

The master problem is the extensive form of a few cells' mean scenarios, so HiGHS's cutting planes
and heuristics see the second stage's own rows. Penalty cuts and Benders cuts add what the means
leave out. Its optimum is a lower bound where Jensen's inequality holds, and elsewhere only a guide.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic, whole_at, within
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.benders_cuts import Exhausted, nudged
from pyscpb.twostage.saa.cells import Cells, jensen_holds
from pyscpb.twostage.saa.penalties import PenaltyCuts, penalties_of
from pyscpb.twostage.saa.sample_average import Evaluation, Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_MOST_PASSES = 30  # over the relaxation, for each partition
_NEGLIGIBLE, _SETTLED = 2e-6, 2e-4  # shares of the objective: a cut's violation, a pass's gain
# A master is solved to this share of the gap that is left, and to at most this share of itself.
_OF_THE_GAP, _ROUGHEST = 0.3, 3e-3
_NODES = 200  # most of what HiGHS finds comes at the root
_PROGRESS = 0.2  # a solve that gains less than this share of the gap counts as idle
_IDLE = 3  # solves in a row, after which a neighbourhood is given up
_PROBED, _PROBING_PASSES = 64, 4  # scenarios and passes, which show whether this route suits
_GOOD = 0.05  # the relative gap of a decision that is worth searching around
# Within this relative gap, a larger sample gains more than a partition of over 1/8 of full size.
_NARROW, _SPARING = 0.01, 8
_WITHIN_REACH = 4  # slacks, from which an impatient rule still tries to close the gap


def suits_partitions(problem: Problem) -> bool:
    """Tell whether both stages are linear, with numbers that a master problem can hold."""
    return capabilities_of(problem).kind == problem.first.kind == "linear" and suits_cuts(problem)


def solve_by_partitions(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
) -> SAASolution:
    """Solve an SAA problem by adaptive partitions.

    The value is +inf if no decision was found. Another route must then say why.
    """
    search = _Refinement(sample, feasible_set, rule, observe)
    with suppress(Exhausted):
        search.run(start)
    if (best := search.best) is None:
        return SAASolution(start, math.inf, sample.bound, feasible_set.cuts)
    bound = min(sample.bound, best.value)
    return SAASolution(best.point, best.value, bound, feasible_set.cuts, totals=best.totals)


def unexplained_share(problem: Problem, deadline: Deadline) -> float:
    """Return the share of a small sample's cost that the master misses after a few passes."""
    if problem.aversion is not None:
        problem = problem.aversion.neutral
    sample = SampleAverage(problem, problem.sample((0, Purpose.START), _PROBED), deadline)
    feasible_set = FeasibleSet(problem, FeasibilityCuts(), deadline)
    with suppress(Exhausted):
        return _Refinement(sample, feasible_set, StoppingRule(), unobserved).unexplained_share()
    return 0.0


class _Refinement:
    """The state of one solve: its partition, its cuts, its bound and its `best` decision."""

    def __init__(
        self,
        sample: SampleAverage,
        feasible_set: FeasibleSet,
        rule: StoppingRule,
        observe: Observer,
    ) -> None:
        self._sample, self._feasible_set, self._observe = sample, feasible_set, observe
        self._problem, self._rule = sample.problem, rule
        self._cells, self._bounds = Cells.single(sample.scenarios), jensen_holds(sample.problem)
        penalties = penalties_of(sample.problem, sample.deadline)
        self._penalty_cuts = None if penalties is None else PenaltyCuts(sample, penalties)
        self._benders_cuts: list[tuple[Array, float]] = []  # the slope and the level of each
        self._lowest = -math.inf  # the master's bound, whether or not it holds for the sample
        self._relaxed = np.zeros(0)  # the decision at the master's last relaxed optimum
        self.best: Evaluation | None = None

    def run(self, start: Array) -> None:
        """Tighten the relaxation, then branch and refine the partition until the gap is closed."""
        if self._feasible_set.contains(start):
            self._visit(start)
        relaxed = self._tighten_relaxation()
        if (aversion := self._problem.aversion) is not None and relaxed is not None:
            self._cells = self._cells.split_by(relaxed.values > aversion.threshold(relaxed.point))
            self._tighten_relaxation()
        while not self._rule.relaxed and not self._is_closed():
            self._branch_until_idle()
            if self._is_closed() or not self._refine():
                return
            self._tighten_relaxation()

    def unexplained_share(self) -> float:
        """Return the share of the cost at the master's relaxed optimum that the master misses.

        Where a scenario is infeasible, nothing speaks against the master, and the share is 0.
        """
        for _ in range(_PROBING_PASSES):
            optimum = self._solve(self._master().relaxed(), Branching())
            self._add_penalty_cuts(optimum)
        optimum = self._solve(self._master().relaxed(), Branching())
        value = self._sample.at(optimum.point[: self._problem.first.variables]).value
        return (value - optimum.value) / self._size if value < math.inf else 0.0

    def _tighten_relaxation(self) -> Evaluation | None:
        """Add cuts at the master's relaxed optima while they raise it. Return the last value."""
        found, before = None, -math.inf
        for _ in range(_MOST_PASSES):
            optimum = self._solve(self._master().relaxed(), Branching())
            if self._is_closed():
                break
            self._relaxed = point = optimum.point[: self._problem.first.variables]
            settled = max(_SETTLED * self._size, self._slack(optimum.value) / 4)
            stalled, before = optimum.value - before <= settled, optimum.value
            if self._add_penalty_cuts(optimum) > settled and not stalled:
                continue
            found = self._visit(point)
            if found.value - optimum.value <= settled or (stalled and found.value < math.inf):
                break
        return found if found is not None and found.value < math.inf else None

    def _branch_until_idle(self) -> None:
        """Solve the master while that helps. For a sampled search, only the decision counts."""
        patient, exhaustive = self._rule.patient, self._sample.scenarios.exhaustive
        if patient:
            self._search_near(self._relaxed)
        while not self._is_closed():
            best, gap = self._best_value, self._gap
            optimum = self._solve(self._master(), self._branching(self._hand_over))
            if not patient and self._gap > _WITHIN_REACH * self._slack(self._lowest):
                raise Exhausted
            if self._is_closed():
                return
            found = self._try(optimum)
            if patient:
                self._search_near(found.point)
            gain = best - self._best_value if patient and not exhaustive else gap - self._gap
            if self.best is not None and gain < _PROGRESS * gap:
                return

    def _search_near(self, point: Array) -> None:
        """Solve the master with the integers fixed on which the good points agree.

        Those are this one, the relaxation's and the best decision. That is RINS (Danna, Rothberg
        and Le Pape, 2005). Each solve is quick and adds cuts.
        """
        points, idle = [point, self._relaxed], 0
        if self.best is not None and self._gap <= _GOOD * self._size:
            points.append(self.best.point)
        lower, upper = whole_at(self._problem.first, *points)
        while idle < _IDLE and not self._is_closed():
            gap, master = self._gap, within(self._master(), lower, upper)
            branching = self._branching(lambda found: None)
            branching = replace(branching, tolerance=branching.tolerance / 2, hint=None)
            optimum = solve_deterministic(
                master, self._sample.deadline, self._problem.tuning, branching
            )
            if not optimum.value < self._best_value - branching.tolerance:
                return
            if self._try(optimum).value <= optimum.value + branching.tolerance:
                return
            idle = 0 if gap - self._gap >= _PROGRESS * gap else idle + 1

    def _branching(self, on_stop: Callable[[Optimum], None]) -> Branching:
        rough = min(_OF_THE_GAP * self._gap, _ROUGHEST * self._size)
        hint = None if self.best is None else self.best.point[self._problem.first.integers]
        return Branching(max(self._slack(self._lowest) / 2, rough), hint, _NODES, on_stop)

    def _try(self, optimum: Optimum) -> Evaluation:
        found = self._visit(optimum.point[: self._problem.first.variables])
        self._add_penalty_cuts(optimum)
        return found

    def _refine(self) -> bool:
        """Split the cells by the duals at the best decision, if the master can bear it."""
        assert self.best is not None
        cells = self._cells.refined(self.best.values, self.best.slopes)
        largest = self._problem.tuning.partition_form
        if self._gap <= _NARROW * self._size and not self._sample.scenarios.exhaustive:
            largest //= _SPARING
        if not len(self._cells) < len(cells) <= largest / self._problem.second.size:
            return False
        self._cells = cells
        if not self._bounds:
            self._lowest = -math.inf
        return True

    def _master(self) -> Stage:
        """Return the cells' extensive form with the cuts.

        Its last two variables are the cells' recourse cost, and what Benders cuts add to that.
        """
        first = self._feasible_set.stage
        form = self._cells.form(first, self._problem.second)
        rows: list[tuple[Entries, Array]] = []
        if self._penalty_cuts is not None:
            rows = self._penalty_cuts.rows(self._cells.of, self._cells.masses)
        recourse = form.cost.base - np.pad(first.cost.base, (0, form.columns - first.variables))
        constant = form.constant.base[0] - first.constant.base[0]
        master = form.with_variables([0.0, 1.0], [-np.inf, 0.0], np.inf)
        master = master.with_rows(
            Entries.of(np.append(-recourse, [1, 0])[None]), constant, constant
        )
        if self._benders_cuts:
            slopes, levels = map(np.array, zip(*self._benders_cuts, strict=True))
            each = np.arange(len(levels))[:, None]
            total = Entries.fixed(each, form.columns + np.arange(2), 1.0)
            rows.append((Entries.join([Entries.of(-slopes), total]), levels))
        for entries, lower in rows:
            master = master.with_rows(entries, lower, np.full(len(lower), np.inf))
        return master

    def _solve(self, master: Stage, branching: Branching) -> Optimum:
        found = solve_deterministic(master, self._sample.deadline, self._problem.tuning, branching)
        if not math.isfinite(found.value):
            raise Exhausted
        self._raise_bound(found.bound)
        return found

    def _hand_over(self, found: Optimum) -> None:
        """A stopped master's decision is not evaluated, so it replaces only a far worse one."""
        self._raise_bound(found.bound)
        if found.value < math.inf and self._gap > _WITHIN_REACH**2 * _ROUGHEST * self._size:
            self._observe(found.point[: self._problem.first.variables], found.value)

    def _raise_bound(self, bound: float) -> None:
        self._lowest = max(self._lowest, bound)
        if self._bounds:
            self._sample.raise_bound(bound)

    def _visit(self, point: Array) -> Evaluation:
        """Evaluate a point of the relaxation, and add its Benders cut or its feasibility cuts."""
        self._check_budget()
        sample, found = self._sample, self._sample.at_best_threshold(point)
        if found.value == math.inf:
            self._feasible_set.exclude(point, sample.infeasible_at(point))
            return found
        slope = sample.weights @ found.slopes
        self._benders_cuts.append((slope, sample.weights @ found.values - slope @ found.point))
        if self._problem.first.is_integral(point) and found.value < self._best_value:
            self.best = found
            self._observe(found.point, found.value)
        return found

    def _add_penalty_cuts(self, optimum: Optimum) -> float:
        """Add those that the master's optimum violates, and return the largest violation."""
        if (cuts := self._penalty_cuts) is None:
            return 0.0
        self._check_budget()
        first, penalties = self._problem.first, cuts.penalties
        recourse = optimum.point[first.variables : -2].reshape(len(self._cells), -1)
        means = self._cells.masses @ recourse[:, penalties.variables]
        point = nudged(first, optimum.point[: first.variables])
        paid = penalties.cost * (means - penalties.lower)
        return cuts.separate(point, paid, _NEGLIGIBLE * self._size)

    def _check_budget(self) -> None:
        if self._sample.spent and self._sample.spent + len(self._sample) > self._rule.budget:
            raise Exhausted

    def _is_closed(self) -> bool:
        return self.best is not None and self._gap <= self._slack(self.best.value)

    def _slack(self, value: float) -> float:
        best = value if self.best is None else self.best.value
        return self._rule.slack(best, self._sample.spent)

    @property
    def _best_value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def _gap(self) -> float:
        return self._best_value - self._lowest

    @property
    def _size(self) -> float:
        return 1 + abs(self._lowest - self._problem.constant)
