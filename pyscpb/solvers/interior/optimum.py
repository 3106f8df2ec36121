"""The solve of a `BlockProblem` without integers, to a gap, with its traces rounded away."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.crew import CrewLost, Hiring
from pyscpb.core.deadline import Deadline, now
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.check import Check, relative_tolerance
from pyscpb.solvers.interior.joined import BlockProblem, JoinedSystem, RootSolution
from pyscpb.solvers.interior.path import NEARLY_SOLVED, SOLVED, central_path

_NOISE = 1e-6  # a variable this near a bound is on it, where a variable is about 30
# A trace falls with the products. Its distance from its bound has fallen by the second factor
# since the products were larger by the first.
_EARLIER, _FALLEN = 30.0, 4.0
_VALUING = 12  # iterations, that take as long as solving every scenario once at a given decision
_MOST_RESERVED = 0.5  # of the time, for that
_RESTARTS = 2  # after the loss of a worker


@dataclass(frozen=True)
class BlockOptimum:
    """A feasible `solution`, if one was found, its `value`, and a proved lower `bound`.

    Both numbers are +inf if the presolve has found the problem infeasible. A solve `is_cut_short`
    if it has stopped to leave time for valuing its decision.
    """

    value: float = math.inf
    bound: float = -math.inf
    solution: RootSolution | None = None
    is_cut_short: bool = False

    def is_within(self, slack: float, constant: float) -> bool:
        """Tell whether the gap is at most `slack`, or as small as the method can make it."""
        least = relative_tolerance(NEARLY_SOLVED, self.value, constant)
        return self.value < math.inf and self.value - self.bound <= max(slack, least)


@dataclass(frozen=True)
class BlockSolver:
    """Solves block problems on one crew of workers, within one deadline.

    Attributes:
        passes: How often the caller must solve all scenarios afterwards, which is left time for.
    """

    deadline: Deadline
    hire: Hiring
    passes: int = 0

    def solve(
        self,
        problem: BlockProblem,
        is_enough: Callable[[float, float], bool],
        observe: Callable[[Array | None, float, float], None] = lambda point, value, bound: None,
    ) -> BlockOptimum:
        """Solve until `is_enough(value, bound)`, or to optimality, or until the method stalls.

        After each iteration, `observe` hears of the point if it is better, its value and the bound.
        """
        for _ in range(_RESTARTS):
            with suppress(CrewLost):
                return self._follow(problem, is_enough, observe)
        return self._follow(problem, is_enough, observe)

    def without_traces(
        self, problem: BlockProblem, found: BlockOptimum, slack: float
    ) -> BlockOptimum:
        """Put the decision's traces on their bounds, if the gap then stays within `slack`.

        An iterate keeps a little of everything, also of what the optimum does without. The rest of
        the decision must make up for that, so this is a second solve.
        """
        solution, root, inputs = found.solution, problem.root, problem.second.inputs
        if solution is None or not solution.traces[:inputs].any():
            return found
        point = _nearest_bounds(problem, solution.point)
        is_held = solution.traces & (np.arange(root.variables) < inputs)
        lower, upper = (
            Affine.fixed(np.where(is_held, point, side.base)) for side in (root.lower, root.upper)
        )
        most = found.bound + slack
        held = self.solve(
            replace(problem, root=replace(root, lower=lower, upper=upper)),
            lambda value, bound: value <= most or bound > most,
        )
        if held.solution is None or held.value > most:
            return found
        # With the traces held, the duals might deny that one of them is worth having.
        rounded = replace(
            solution,
            point=held.solution.point,
            values=held.solution.values,
            levels=held.solution.levels,
        )
        return replace(found, value=held.value, solution=rounded)

    def _follow(
        self,
        problem: BlockProblem,
        is_enough: Callable[[float, float], bool],
        observe: Callable[[Array | None, float, float], None],
    ) -> BlockOptimum:
        most_reserved = _MOST_RESERVED * self.deadline.remaining
        system = JoinedSystem(problem, self.deadline, self.hire)
        if system.is_infeasible:
            return BlockOptimum(math.inf, math.inf)
        constant, began = float(problem.root.constant.base[0]), now()
        value, bound, trail, is_cut_short = math.inf, -math.inf, [], False
        for number, progress in enumerate(central_path(system, np.ones(1, dtype=bool))):
            cost = float(progress.cost[0]) + constant
            bound = float(np.fmax(bound, progress.bound[0] + constant))
            trail.append((progress.products[0], system.point))
            if is_better := progress.violation[0] <= NEARLY_SOLVED and cost < value:
                value, kept = cost, len(trail)
                system.keep()
            observe(system.point if is_better else None, value, bound)
            if progress.error[0] <= SOLVED or is_enough(value, bound):
                break
            reserve = self.passes * _VALUING * (now() - began) / (number + 1)
            if is_cut_short := value < math.inf and self.deadline.remaining < min(
                reserve, most_reserved
            ):
                break
        if value == math.inf:
            return BlockOptimum(value, bound)
        solution = system.kept_solution()
        solution = replace(solution, traces=_traces(problem, trail[:kept]))
        return BlockOptimum(
            value, min(bound, value), _without_noise(problem, solution), is_cut_short
        )


def _nearest_bounds(problem: BlockProblem, point: Array) -> Array:
    lower, upper = problem.root.lower.base, problem.root.upper.base
    return np.where(point - lower <= upper - point, lower, upper)


def _traces(problem: BlockProblem, trail: list[tuple[float, Array]]) -> Array:
    """Mark the variables that are on their way to a bound, from the products and the points."""
    products, point = trail[-1]
    earlier = next((each for size, each in reversed(trail) if size >= _EARLIER * products), point)
    ends = _nearest_bounds(problem, point)
    distance = np.abs(point - ends)
    return (distance > _NOISE) & (_FALLEN * distance < np.abs(earlier - ends))


def _without_noise(problem: BlockProblem, solution: RootSolution) -> RootSolution:
    """Put the variables that are all but on a bound there, unless that breaks a row of the root."""
    ends = _nearest_bounds(problem, solution.point)
    point = np.where(np.abs(solution.point - ends) <= _NOISE, ends, solution.point)
    own = problem.root.rows - problem.shared_rows
    holds = (Check(problem.root, np.full(own, 1e-9)).at(point).broken >= own).all()
    return replace(solution, point=point) if holds else solution
