"""The integer L-shaped method (Laporte and Louveaux, 1993), for integers in both stages.

As in Angulo, Ahmed and Dey (2016), the relaxation's cuts come first, and the integer second stages
are solved only at a decision that those cannot rule out. That decision is then branched away, which
does what the integer cut does and holds for general integers too.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.sizes import slice_size
from pyscpb.reformulation.problem import Problem
from pyscpb.twostage.saa.benders_cuts import BendersCuts, Exhausted
from pyscpb.twostage.saa.branch_and_cut import BranchAndCut, SearchNode
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.sample_average import Evaluation, Observer, SampleAverage
from pyscpb.twostage.saa.solution import SAASolution, StoppingRule

_PARTS = 16  # of a sample, after each of which a decision may already be ruled out
_REFINEMENTS = 3  # at one decision, if CVaR's threshold can move beside it


def linked_variables(problem: Problem) -> Array:
    """Return the first-stage variables that the recourse cost depends on, but for CVaR's."""
    stage = (problem if problem.aversion is None else problem.aversion.neutral).second
    cost = stage.cost[: stage.inputs]
    return np.union1d(stage.links.column, np.flatnonzero((cost.base != 0) | cost.random))


def solve_by_integer_lshaped(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    start: Array,
    rule: StoppingRule,
    observe: Observer,
    on_trial: bool,
) -> SAASolution:
    """Solve an SAA problem with integer recourse, whose linked variables are all integers.

    The value is +inf if no decision was found. A search that is `on_trial` gives up if it is slow.
    """
    trees: list[_IntegerLShapedTree] = []

    def go_on(cuts: BendersCuts, bound: float) -> None:
        assert cuts.best is not None
        trees.append(tree := _IntegerLShapedTree(cuts, rule, bound, sample, observe))
        if not tree.rules_out(bound):
            tree.evaluate(cuts.best.point)
            tree.search(cuts.best.point, on_trial)

    try:
        unlimited = replace(rule, budget=math.inf, exact_budget=rule.exact_budget and math.inf)
        relaxed = solve_by_lshaped(sample.relaxed, feasible_set, start, unlimited, then=go_on)
    finally:
        sample.raise_bound(max([sample.relaxed.bound, *(tree.bound for tree in trees)]))
    if relaxed.value == -math.inf:
        return relaxed
    if not trees or (best := trees[0].best) is None:
        return SAASolution(start, math.inf, sample.bound, feasible_set.cuts)
    bound = min(sample.bound, best.value)
    return SAASolution(best.point, best.value, bound, feasible_set.cuts, totals=best.totals)


class _IntegerLShapedTree(BranchAndCut):
    """A tree whose master holds the relaxation's cuts, and whose incumbent has its true cost."""

    def __init__(
        self,
        cuts: BendersCuts,
        rule: StoppingRule,
        bound: float,
        sample: SampleAverage,
        observe: Observer,
    ) -> None:
        super().__init__(cuts, rule, bound)
        self._sample, self._observe = sample, observe
        self._linked = linked_variables(sample.problem)
        self._first = Functions(sample.problem.first)
        self._bounds: dict[bytes, Array] = {}  # on the neutral cost of each scenario, by decision
        known = sample.best is not None and cuts.feasible_set.contains(sample.best.point)
        self.best: Evaluation | None = sample.best if known else None

    def rules_out(self, bound: float) -> bool:
        return bound >= self._cutoff

    def evaluate(self, point: Array) -> float:
        """Solve scenarios until the decision is ruled out or has its cost. Return a bound."""
        sample, key = self._sample, point[self._linked].tobytes()
        if key in self._bounds and self.rules_out(
            bound := self._total(point, self._averse(point, key))
        ):
            return bound
        bounds = sample.relaxed.at(point).values.copy()
        values, variables = bounds.copy(), []
        part = max(len(sample) // _PARTS, 2 * slice_size(sample.problem))
        if sample.spent and sample.spent + len(sample) > self._rule.budget:
            raise Exhausted
        for first in range(0, len(sample), part):
            if self.rules_out(self._total(point, bounds)):
                break
            chosen = np.arange(first, min(first + part, len(sample)))
            found = sample.solve_some(point, chosen, self._tolerance)
            values[chosen], bounds[chosen] = found.values, found.bounds
            variables.append(np.asarray(found.variables))
        else:
            whole = sample.record(*sample.with_best_threshold(point, values), np.vstack(variables))
            if whole.value < self._best_value:
                self.best = whole
                self._observe(whole.point, whole.value)
        self._bounds[key] = sample.neutral_costs(point, bounds)
        return self._total(point, bounds)

    def _averse(self, point: Array, key: bytes) -> Array:
        aversion = self._sample.problem.aversion
        return (
            self._bounds[key]
            if aversion is None
            else aversion.averse_costs(point, self._bounds[key])
        )

    def _total(self, point: Array, costs: Array) -> float:
        point, costs = self._sample.with_best_threshold(point, costs)
        return self._first.cost(point)[0] + float(self._sample.weights @ costs)

    @property
    def _best_value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def _room(self) -> float:
        best = self.best or self._cuts.best
        assert best is not None
        return self._rule.slack(best.value, self._sample.spent)

    @property
    def _tolerance(self) -> float:
        """Half of the room goes to the second stages' own gaps."""
        aversion = self._sample.problem.aversion
        weight = 0.0 if aversion is None else aversion.tail_weight * (1 - aversion.level)
        return self._room / 2 / (1 + weight)

    def _closes_at(self, node: SearchNode, point: Array) -> bool:
        key = point[self._linked].tobytes()
        most = 1 if self._sample.problem.aversion is None else _REFINEMENTS
        if (visits := self._visits.get(key, 0)) < most:
            self._visits[key] = visits + int(self._refine(point))
            return False
        free = self._linked[(node.lower < node.upper)[self._linked]]
        if not len(free) and node.bound <= (self._open[0].bound if self._open else math.inf):
            node.bound = max(node.bound, self.evaluate(point))
            return True
        # The decision waits for its turn, and the rest of the node is split around it.
        lower, upper = node.lower.copy(), node.upper.copy()
        for variable in free.tolist():
            value = point[variable]
            for ends in ((lower[variable], value - 1), (value + 1, upper[variable])):
                if ends[0] <= ends[1]:
                    child = SearchNode(node.bound, lower.copy(), upper.copy())
                    child.lower[variable], child.upper[variable] = ends
                    heapq.heappush(self._open, child)
            lower[variable] = upper[variable] = value
        heapq.heappush(self._open, SearchNode(node.bound, lower, upper))
        node.bound = math.inf
        return True
