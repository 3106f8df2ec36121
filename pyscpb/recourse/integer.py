"""The solver of second stages that have integer variables."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.recourse.checking import is_doubtful
from pyscpb.reformulation.extremes import at_inputs, in_scenario
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.branching import BranchingTogether
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.oracle import Batch, Capabilities, Failure, Solution

_OVERHEAD = 500  # of one scenario, in the units of `Stage.size`
_CHECKED_OVERHEAD = 20_000  # the same, where each goes to HiGHS
# On a problem of one scenario, these take longer than the search that they would shorten.
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
_OPTIONS = {"mip_detect_symmetry": False} | {f"mip_heuristic_run_{h}": False for h in _HEURISTICS}


def integer_capabilities(problem: Problem) -> Capabilities:
    """Estimate the effort of solving one integer second stage.

    The branch-and-bound tree is taken to have a node for every two integers, though that varies
    widely.
    """
    stage = problem.second
    overhead = _CHECKED_OVERHEAD if is_doubtful(problem) else _OVERHEAD
    effort = stage.size * (2 + len(stage.integers) // 2) + overhead
    return Capabilities("linear", effort, releases_gil=stage.size >= problem.tuning.tiny_lp)


def has_large_trees(problem: Problem) -> bool:
    """Tell whether the estimated effort of an integer scenario exceeds `large_tree_effort`."""
    if not problem.has_integer_recourse:
        return False
    return integer_capabilities(problem).effort > problem.tuning.large_tree_effort


class IntegerRecourse:
    """Solves mixed-integer second stages.

    Small branch-and-bound trees are searched for many scenarios at once. HiGHS takes the others,
    and its answers are checked.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._stage, self._deadline = problem, problem.second, deadline

    def solve(self, point: Array, features: Array) -> Solution:
        """Solve one scenario to optimality."""
        found = self._by_highs(point, features, Branching(options=_OPTIONS))
        return Solution(found.value, variables=found.point)

    def solve_many(self, point: Array, features: Array, tolerance: float = 0.0) -> Batch:
        """Solve each distinct scenario, and return values, lower bounds and variables.

        Each value is that of a solution, and is within the absolute `tolerance` of its bound.
        """
        _, first, place = np.unique(features, axis=0, return_index=True, return_inverse=True)
        place = place.ravel()  # NumPy 2.0.0 returns a column
        distinct, count = features[first], len(first)
        values, bounds = np.full((2, count), np.inf)
        closed, variables = np.zeros(count, dtype=bool), np.zeros((count, self._stage.variables))
        if not is_doubtful(self._problem) and self._problem.tuning.tree_nodes:
            with suppress(Failure):
                trees = self._together.search(point, distinct, tolerance)
                values, bounds = trees.values, trees.bounds
                closed, variables = trees.closed, trees.variables
        for row in np.flatnonzero(~closed).tolist():
            hint = variables[row, self._stage.integers] if math.isfinite(values[row]) else None
            try:
                found = self._by_highs(
                    point, distinct[row], Branching(tolerance, hint, options=_OPTIONS)
                )
            except Failure as failure:
                failure.scenario = int(first[row])
                raise
            values[row], bounds[row] = found.value, found.bound
            if math.isfinite(found.value):
                variables[row] = found.point
        return Batch(values[place], None, None, variables[place], bounds=bounds[place])

    @cached_property
    def _together(self) -> BranchingTogether:
        problem = self._problem
        width = problem.sampler.size + problem.features.extra
        return BranchingTogether(self._stage, width, self._deadline, problem.tuning)

    def _by_highs(self, point: Array, features: Array, branching: Branching) -> Optimum:
        problem, stage = self._problem, at_inputs(in_scenario(self._stage, features), point)
        floors = None if problem.conditioning is None else problem.conditioning.second_floors
        return solve_deterministic(stage, self._deadline, problem.tuning, branching, floors)
