"""The checked solve of a deterministic problem with integers.

A mixed-integer solver takes 1e-7 for 0, and `ship <= 1e9 * open` then lets 100 through a closed
site. So its answer is rounded and checked. If that fails, the rest is solved with the integers
fixed, and a branch-and-bound tree around the solver branches on the integer that is to blame. A
row whose M cannot be shrunk is left out until its integer is fixed, as an indicator constraint is.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import Check, Findings
from pyscpb.core.stage.stage import Squares
from pyscpb.core.tuning import DEFAULT_TUNING
from pyscpb.reformulation.big_m import has_large_switches, implied_bounds, shrunk
from pyscpb.reformulation.extremes import (
    EXTREME,
    big_m_entries,
    with_costs_capped,
    with_integers_fixed,
    with_limits_opened,
    with_values_moved,
    without_rows,
)
from pyscpb.solvers.continuous import Optimum, solve_continuous
from pyscpb.solvers.integer.outer_approximation import Branching, solve_unchecked
from pyscpb.solvers.oracle import Failure

_MOST_NODES = 20_000  # each is a mixed-integer solve of its own; the bound reached then stands
_LARGEST_COST = 2.0**20  # that the solver is given, and the largest objective, in scaled units
_WIDER = 1.001  # a bound that comes from a solve is widened past that solve's tolerances
_INFEASIBLE = Optimum(math.inf, math.inf, np.zeros(0))


@dataclass(order=True)
class _Node:
    """Bounds on the integer variables, and a bound on the objective within them."""

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)


class _Unbounded(Exception):
    """The objective falls without limit at some choice of the integers."""


def solve_mixed_integer(check: Check, deadline: Deadline, branching: Branching) -> Optimum:
    """Solve the stage of `check`. Every solution that is handed over has passed the check."""
    tree = _CheckedTree(check, deadline, branching)
    try:
        return tree.search()
    except _Unbounded:
        return Optimum(-math.inf, -math.inf, np.zeros(0))
    except (Expired, KeyboardInterrupt):
        branching.on_stop(tree.so_far())
        raise


class _CheckedTree:
    """Branch and bound around the mixed-integer solver, which takes only checked solutions."""

    def __init__(self, check: Check, deadline: Deadline, branching: Branching) -> None:
        self._check, self._deadline, self._branching = check, deadline, branching
        self._tolerance, self._hint = branching.tolerance, branching.hint
        self._stage = stage = check.stage
        self._integers = stage.integers
        if has_large_switches(stage, stage.integers):
            self._stage = shrunk(stage, stage.integers, implied_bounds(stage))
        self._best: Findings | None = None
        self._tried: dict[bytes, Optimum] = {}
        self._shrunk_by_cost = False
        self._root: _Node | None = None

    def search(self) -> Optimum:
        lower, upper = self._stage.lower.base, self._stage.upper.base
        lower, upper = np.ceil(lower[self._integers] - 1e-9), np.floor(upper[self._integers] + 1e-9)
        if (lower > upper).any():
            return _INFEASIBLE
        self._root = _Node(-math.inf, lower, upper)
        waiting, closed = [self._root], math.inf
        for _ in range(_MOST_NODES):
            if not waiting or (self._branching.nodes is not None and self._best is not None):
                break
            node = heapq.heappop(waiting)
            children = [] if self._closes(node) else self._children(node)
            if not children:
                closed = min(closed, node.bound)
            for child in children:
                heapq.heappush(waiting, child)
        bound = min([closed, *(node.bound for node in waiting)])
        if self._best is not None:
            return Optimum(self._best.value, min(bound, self._best.value), self._best.columns)
        if waiting:
            raise Failure(f"{_MOST_NODES:,} nodes gave no solution that satisfies every row")
        return _INFEASIBLE

    def so_far(self) -> Optimum:
        """Return the best solution and the root's bound, of a search that was stopped."""
        bound = -math.inf if self._root is None else self._root.bound
        if self._best is None:
            return Optimum(math.inf, bound, np.zeros(0))
        return Optimum(self._best.value, min(bound, self._best.value), self._best.columns)

    def _closes(self, node: _Node) -> bool:
        if self._best is None:
            return node.bound == math.inf
        relative = self._branching.gap * abs(self._best.value + self._branching.constant)
        slack = max(self._tolerance, relative) + self._best.value_tolerance
        return self._best.value - node.bound <= slack

    def _children(self, node: _Node) -> list[_Node]:
        """Raise the node's bound, look for a better solution in it, and split it if need be."""
        if (node.lower == node.upper).all():
            node.bound = max(node.bound, self._try(node.lower).bound)
            return []
        found = self._relaxation(node)
        node.bound = max(node.bound, found.bound)
        if self._closes(node):
            return []
        if found.value == -math.inf:
            values = np.clip(0.0, node.lower, node.upper)
            return _split(node, self._culprit(node, values, np.arange(self._stage.rows)), values)
        findings, values = self._check.at(found.point), found.point[self._integers]
        if findings.confirms(found.value):
            self._offer(findings)
        else:
            self._try(values.round())
            self._try(self._switched_on(node, findings))
        if self._closes(node):
            return []
        if not self._shrunk_by_cost and self._best is not None and self._shrink_by_cost():
            return [node]
        return _split(node, self._culprit(node, values, findings.broken), values)

    def _relaxation(self, node: _Node) -> Optimum:
        """Solve the node without the rows, limits and penalties that the solver cannot hold."""
        lower, upper = self._stage.lower.base.copy(), self._stage.upper.base.copy()
        lower[self._integers], upper[self._integers] = node.lower, node.upper
        stage = replace(self._stage, lower=Affine.fixed(lower), upper=Affine.fixed(upper))
        stage = with_values_moved(stage, self._check.integer & (lower == upper), lower)
        big = stage.matrix.row[big_m_entries(stage, self._integers)]
        stage = without_rows(stage, big)
        size = 0.0 if self._best is None else self._best.objective_size
        factor = 2.0 ** -math.ceil(math.log2(max(size / _LARGEST_COST, 1.0)))
        scaled = stage if factor == 1 else stage.with_objective_times(factor)
        posed = with_limits_opened(with_costs_capped(scaled, _LARGEST_COST), EXTREME)
        hint, self._hint = self._hint, None  # it is for the root, whose bounds it keeps

        def take_over(found: Optimum) -> None:
            node.bound = max(node.bound, found.bound / factor)
            if found.value < math.inf and (findings := self._check.at(found.point)).feasible:
                self._offer(findings)

        branching = replace(
            self._branching,
            tolerance=factor * self._tolerance,
            hint=hint,
            on_stop=take_over,
            constant=factor * self._branching.constant,
        )
        try:
            found = solve_unchecked(posed, self._deadline, branching)
        except Failure:
            if stage.smooth:
                raise
        else:
            if found.value == -math.inf and posed is scaled and not len(big):
                raise _Unbounded
            if found.value > -math.inf or len(big):
                return Optimum(found.value / factor, found.bound / factor, found.point)
        check = Check(stage.relaxed(), self._check.floors)
        return solve_continuous(check, self._deadline, DEFAULT_TUNING)

    def _try(self, values: Array) -> Optimum:
        """Solve with the integers at these values."""
        key = (values + 0.0).tobytes()
        if key not in self._tried:
            point = np.zeros(self._stage.variables)
            point[self._integers] = values
            check = Check(with_integers_fixed(self._check.stage, point), self._check.floors)
            self._tried[key] = found = solve_continuous(check, self._deadline, DEFAULT_TUNING)
            if found.value == -math.inf:
                raise _Unbounded
            if found.value < math.inf:
                self._offer(replace(self._check.at(found.point), value=found.value))
        return self._tried[key]

    def _offer(self, findings: Findings) -> None:
        if self._best is None or findings.value < self._best.value:
            self._best = findings

    def _switched_on(self, node: _Node, findings: Findings) -> Array:
        """Return the point's integers, each moved one step if that repairs its broken rows."""
        matrix = self._stage.matrix[np.isin(self._stage.matrix.row, findings.broken)]
        wanted = np.where(findings.above_lower < 0, 1.0, -1.0)[matrix.row] * matrix.value.base
        steps = np.sign(np.bincount(matrix.column, wanted, self._stage.columns))
        return (findings.columns + steps)[self._integers].clip(node.lower, node.upper)

    def _culprit(self, node: _Node, values: Array, rows: Array) -> int:
        """Return the place among the integers of the one that most likely breaks these rows."""
        matrix, count = self._stage.matrix, self._stage.columns
        chosen = np.isin(matrix.row, rows)
        weight = np.bincount(matrix.column[chosen], np.abs(matrix.value.base[chosen]), count)
        big = chosen & big_m_entries(self._stage, self._integers)
        left_out = np.bincount(matrix.column[big], minlength=count)[self._integers] > 0
        doubt = np.where(left_out, 1.0, np.abs(values - values.round()))
        return int(
            np.where(node.lower < node.upper, doubt * (1 + weight[self._integers]), -1).argmax()
        )

    def _shrink_by_cost(self) -> bool:
        """Shrink each big-M to what a solution as cheap as the best one can use.

        One linear program maximises the sum of the variables in those rows, which bounds each.
        """
        assert self._best is not None
        self._shrunk_by_cost, stage = True, self._stage
        big = stage.matrix.row[big_m_entries(stage, self._integers)]
        lower, upper = implied_bounds(stage)
        wanted = np.zeros(stage.columns, dtype=bool)
        wanted[stage.matrix.column[np.isin(stage.matrix.row, big)]] = True
        wanted &= ~self._check.integer & np.isfinite(lower)
        if stage.smooth or not wanted.any():
            return False
        # Squares are positive, so leaving them out is a relaxation.
        linear = replace(without_rows(stage, big).relaxed(), squares=Squares())
        limit = self._best.value + self._best.value_tolerance - stage.constant.base[0]
        linear = replace(
            linear.with_rows(Entries.of(stage.cost.base[None]), -np.inf, limit),
            cost=Affine.fixed(-1.0 * wanted),
            constant=Affine.fixed(lower[wanted].sum()),
            lower=Affine.fixed(np.where(wanted, lower, stage.lower.base)),
        )
        try:
            most = -solve_continuous(Check(linear), self._deadline, DEFAULT_TUNING).bound
        except Failure:
            return False
        if not math.isfinite(most):
            return False
        upper[wanted] = np.minimum(upper, lower + _WIDER * most + 1.0)[wanted]
        self._stage = shrunk(stage, self._integers, (lower, upper))
        return self._stage is not stage


def _split(node: _Node, place: int, values: Array) -> list[_Node]:
    """Return the nodes in which one integer is at, below and above its rounded value."""
    low, high = node.lower[place], node.upper[place]
    value, children = float(np.clip(values[place].round(), low, high)), []
    for ends in ((value, value), (low, value - 1), (value + 1, high)):
        if ends[0] <= ends[1]:
            child = _Node(node.bound, node.lower.copy(), node.upper.copy())
            child.lower[place], child.upper[place] = ends
            children.append(child)
    return children
