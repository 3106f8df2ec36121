"""Branch and bound on an integer first stage, with the interior-point method at every node.

Each node is a solve from a cold start, so there is room for few. Most of the gain comes from
diving: rounding some integers, and letting the others make up for it.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Expired
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.solvers.deterministic import within
from pyscpb.solvers.interior.joined import BlockProblem
from pyscpb.solvers.interior.optimum import BlockOptimum, BlockSolver

_NODE_SHARE = 0.25  # of the gap, to which a node is solved
_DIVE_STEPS = 3  # after a plain rounding; each fixes the costlier half of the free integers
_DIVE_EVERY = 16  # nodes
_WHOLE = 1e-5


class _OutOfTime(Exception):
    """A solve has been cut short."""


class BranchAndBound:
    """Best-first search for the optimum of a block problem whose root has integers.

    `slack` gives the gap that is enough at a value. `hear` gets each better point with its value,
    and the lower bound.
    """

    def __init__(
        self,
        solver: BlockSolver,
        problem: BlockProblem,
        feasible_set: FeasibleSet,
        slack: Callable[[float], float],
        hear: Callable[[Array | None, float, float], None],
    ) -> None:
        self._solver, self._problem, self._feasible_set = solver, problem, feasible_set
        self._slack, self._hear, self._integers = slack, hear, problem.root.integers
        self._best, self._bound = BlockOptimum(), -math.inf
        self._known: dict[bytes, BlockOptimum] = {}

    def search(self, nodes: int) -> BlockOptimum:
        """Search until the gap is closed, or so many nodes are solved."""
        try:
            self._search(nodes)
        except _OutOfTime:
            self._best = replace(self._best, is_cut_short=True)
            if self._best.solution is None:
                raise Expired from None
        return replace(self._best, bound=min(self._bound, self._best.value))

    def _search(self, nodes: int) -> None:
        root, integers = self._problem.root, self._integers
        lower, upper = root.lower.base.copy(), root.upper.base.copy()
        lower[integers], upper[integers] = (
            np.ceil(lower[integers] - 1e-9),
            np.floor(upper[integers] + 1e-9),
        )
        waiting, closed = [(-math.inf, 0, lower, upper)], math.inf  # the least bound of the leaves
        for number in range(nodes):
            if not waiting or self._is_pruned(self._bound):
                return
            bound, _, lower, upper = heapq.heappop(waiting)
            found = self._solve(lower, upper, is_root=not number)
            bound, is_free = max(bound, found.bound), (lower < upper)[integers]
            if found.solution is not None and is_free.any() and not self._is_pruned(bound):
                point = found.solution.point
                fractions = np.abs(point - point.round())[integers]
                if not number % _DIVE_EVERY or fractions.max() <= _WHOLE:
                    self._dive(point, lower, upper, bound)
            if found.solution is None or not is_free.any() or self._is_pruned(bound):
                closed = min(closed, bound)
            else:
                scores = np.where(is_free, fractions * (1 + np.abs(root.cost.base[integers])), -1.0)
                chosen = integers[scores.argmax()]
                below, above = upper.copy(), lower.copy()
                below[chosen] = min(math.floor(point[chosen]), upper[chosen] - 1)
                above[chosen] = below[chosen] + 1
                heapq.heappush(waiting, (bound, 2 * number + 1, lower, below))
                heapq.heappush(waiting, (bound, 2 * number + 2, above, upper))
            self._bound = min(waiting[0][0] if waiting else math.inf, closed, self._best.value)
            self._hear(None, self._best.value, self._bound)

    def _is_pruned(self, bound: float) -> bool:
        best = replace(self._best, bound=bound)
        return best.is_within(self._slack(best.value), float(self._problem.root.constant.base[0]))

    def _dive(self, point: Array, lower: Array, upper: Array, bound: float) -> None:
        """Round all integers at once, for an early plan, and then in steps, for a better one."""
        integers, cost = self._integers, np.abs(self._problem.root.cost.base)
        for step in range(_DIVE_STEPS + 1):
            decision = self._feasible_set.nearest_decision(
                point[: self._feasible_set.stage.variables]
            )
            whole, free = (
                decision[integers].round().clip(lower[integers], upper[integers]),
                (lower < upper)[integers],
            )
            if not step or step == _DIVE_STEPS:
                low, high = lower.copy(), upper.copy()
                low[integers] = high[integers] = whole
                self._solve(low, high)
            if step == _DIVE_STEPS or free.sum() < 2 or self._is_pruned(bound):
                return
            chosen = np.argsort(np.where(free, -cost[integers], np.inf), kind="stable")[
                : free.sum() // 2
            ]
            lower, upper = lower.copy(), upper.copy()
            lower[integers[chosen]] = upper[integers[chosen]] = whole[chosen]
            found = self._solve(lower, upper)
            if found.solution is None or self._is_pruned(found.bound):
                return
            point = found.solution.point

    def _solve(self, lower: Array, upper: Array, is_root: bool = False) -> BlockOptimum:
        """Solve the relaxation within these bounds. If they fix every integer, it is a plan."""
        is_plan = np.array_equal(lower[self._integers], upper[self._integers])

        def is_enough(value: float, bound: float) -> bool:
            return value - bound <= _NODE_SHARE * self._slack(value) or self._is_pruned(bound)

        def hear(point: Array | None, value: float, bound: float) -> None:
            if is_root:  # a fractional point still leads to a plan, if the time ends here
                self._bound = bound
                self._hear(point, value, bound)
            elif is_plan and point is not None and value < self._best.value:
                self._hear(point, value, self._bound)

        if (key := lower.tobytes() + upper.tobytes()) not in self._known:
            root = within(self._problem.root.relaxed(), lower, upper)
            self._known[key] = self._solver.solve(
                replace(self._problem, root=root), is_enough, hear
            )
        found = self._known[key]
        if is_plan and found.value < self._best.value:
            self._best = found
        if found.is_cut_short:
            raise _OutOfTime
        return found
