"""Branch and cut over the integer first-stage variables, on one live master problem.

One search collects cuts as it goes. Solving the mixed-integer master anew after each iteration
proves the same things again and again, and takes over ten times as long on facility location.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import pinned
from pyscpb.twostage.saa.benders_cuts import BendersCuts, Exhausted, nudged
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.saa.trust_region import TrustRegion

_INTEGRAL = 1e-6


@dataclass(order=True)
class SearchNode:
    """A tree node: bounds on the decision, and a lower bound on the objective within them."""

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    # The side, the variable and the distance of the branching that made the node.
    branch: tuple[int, int, float] | None = field(compare=False, default=None)


class BranchAndCut:
    """A branch-and-bound tree that adds Benders cuts at its nodes, from a root with this `bound`.

    It takes the best bound first, dives from each node, and branches by pseudo-costs.
    """

    def __init__(self, cuts: BendersCuts, rule: StoppingRule, bound: float) -> None:
        self._cuts, self._rule, self._integers = cuts, rule, cuts.first.integers
        lower, upper = cuts.first.lower.base, cuts.first.upper.base
        self._open, self._closed = [SearchNode(bound, lower, upper)], math.inf
        self._current: SearchNode | None = None
        self._gains, self._counts = np.zeros((2, 2, len(lower)))
        self._visits: dict[bytes, int] = {}

    @property
    def bound(self) -> float:
        """The lower bound on the optimum: the least bound of any open or closed node."""
        waiting = [*self._open[:1], *([self._current] if self._current else [])]
        return min([self._closed, *(node.bound for node in waiting)])

    def search(self, relaxed: Array, on_trial: bool = True) -> None:
        """Branch until the rule is met or the nodes run out, given the `relaxed` optimum.

        A search that is `on_trial` gives up early if it is slow.
        """
        cuts = self._cuts
        cuts.master.keeps_dropped_cuts = True
        while cuts.best is None:
            cuts.visit(cuts.feasible_set.nearest_decision(relaxed))
        root, tuning = self.bound, cuts.sample.problem.tuning
        for nodes in range(tuning.most_nodes):
            if self._current is None and not self._open:
                return
            # A search that has not closed half its gap by now is far from closing it.
            halfway = (root + self._cutoff) / 2 - self._room
            if on_trial and nodes == tuning.trial_nodes and self.bound < halfway:
                return
            self._current = node = self._current or heapq.heappop(self._open)
            found = self._settle(node) if node.bound < self._cutoff else None
            self._current = None if found is None else self._split(node, found)
            if found is None:
                self._closed = min(self._closed, node.bound)

    @property
    def _best_value(self) -> float:
        assert self._cuts.best is not None
        return self._cuts.best.value

    @property
    def _room(self) -> float:
        return self._rule.slack(self._best_value, self._cuts.sample.spent)

    @property
    def _cutoff(self) -> float:
        return self._best_value - self._room

    def _settle(self, node: SearchNode) -> Optimum | None:
        """Raise the node's bound. Returns its fractional optimum, unless it can be closed."""
        refined = False
        while True:
            found = self._cuts.master.solve(node.lower, node.upper)
            if found.value == -math.inf:
                raise Exhausted
            if node.branch is not None:
                self._record(*node.branch, found.value - node.bound)
            node.bound, node.branch = max(node.bound, found.bound), None
            if node.bound >= self._cutoff:
                return None
            point, values = found.point.copy(), found.point[self._integers]
            if np.abs(values - values.round()).max() <= _INTEGRAL:
                point[self._integers] = values.round() + 0.0
                if self._rounding_matters(found.point, point):
                    return found
                if self._closes_at(node, point):
                    return None
            elif refined:
                return found
            else:
                self._refine(point)
                refined = True

    def _rounding_matters(self, point: Array, rounded: Array) -> bool:
        """Tell whether a big-M has let the master gain from an integer that is nearly whole."""
        if np.array_equal(point, rounded):
            return False
        master = self._cuts.master
        rise = (master.heights(rounded) - master.heights(point)).mean()
        return rise > self._room or not self._cuts.feasible_set.contains(rounded)

    def _refine(self, point: Array) -> bool:
        """Add cuts at a point, and tell whether that took an evaluation of all scenarios."""
        cuts = self._cuts
        cuts.master.drop_slack_cuts()
        if cuts.master.recall(point, self._room):
            return False
        if cuts.visit(nudged(cuts.first, point), is_decision=False).value == math.inf:
            cuts.visit(point)
        return True

    def _closes_at(self, node: SearchNode, point: Array) -> bool:
        """Deal with a node's integral optimum. If this does not close it, it is solved again.

        The point gets deep cuts first, and exact ones if it comes back.
        """
        cuts, key = self._cuts, point[self._integers].tobytes()
        visits = self._visits.get(key, 0)
        if not visits:
            self._visits[key] = int(self._refine(point))
            return False
        self._visits[key] += 1
        found = cuts.visit(point)
        if visits == 1 and len(self._integers) < len(point) and found.value < math.inf:
            trust = TrustRegion(cuts, *pinned(cuts.first, point))
            trust.descend(found, lambda value: max(self._room / 2, value - self._cutoff))
        return False

    def _split(self, node: SearchNode, found: Optimum) -> SearchNode:
        """File one child, and return the nearer one."""
        point, integers, master = found.point, self._integers, self._cuts.master
        lower, upper = node.lower.copy(), node.upper.copy()
        fractions = np.abs(point[integers] - point[integers].round())
        integral = fractions <= (_INTEGRAL if fractions.max() > _INTEGRAL else 0.0)
        # A variable whose reduced cost alone closes the gap stays where it is.
        rises = found.value + np.abs(master.reduced_costs()[integers])
        held = integral & (rises >= self._cutoff)
        lower[integers[held]] = upper[integers[held]] = point[integers[held]].round()
        self._closed = min(self._closed, rises[held].min(initial=math.inf))

        def child(side: int, variable: int) -> SearchNode:
            ends = [lower.copy(), upper.copy()]
            ends[1 - side][variable] = end = math.floor(point[variable]) + side
            return SearchNode(
                node.bound, ends[0], ends[1], (side, variable, abs(end - point[variable]))
            )

        choices = integers[~integral]
        for side, variable in np.argwhere(self._counts[:, choices] == 0):
            trial = child(side, choices[variable])
            assert trial.branch is not None
            self._record(*trial.branch, master.solve(trial.lower, trial.upper).value - found.value)
        share = point[choices] % 1
        gains = self._gains[:, choices] / self._counts[:, choices] * [share, 1 - share]
        chosen = int(np.argmax(np.maximum(gains, 1e-6 * gains.max()).prod(axis=0)))
        nearer = int(share[chosen] > 0.5)
        heapq.heappush(self._open, child(1 - nearer, choices[chosen]))
        return child(nearer, choices[chosen])

    def _record(self, side: int, variable: int, move: float, gain: float) -> None:
        assert self._cuts.best is not None
        # An infeasible branch counts as one that gains all of the objective.
        self._gains[side, variable] += min(max(gain, 0.0), 1 + abs(self._cuts.best.value)) / max(
            move, _INTEGRAL
        )
        self._counts[side, variable] += 1
