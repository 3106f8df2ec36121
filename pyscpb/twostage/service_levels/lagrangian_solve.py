"""Solving a sample under limits on its mean levels, with the multipliers of those limits.

The routes are the extensive form, whole or by blocks, the L-shaped method with Lagrangian cuts, and
a search over the multipliers. Chance constraints are left to `sample_solve`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.forms import extensive_form, with_foresight
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import pinned, rates_at, solve_deterministic, with_duals
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.interior.joined import BlockProblem
from pyscpb.twostage.saa.continuous_routes import ExtensiveForm, LShaped, Partitions, fallback_size
from pyscpb.twostage.saa.extensive import branching_for, largest_extensive_count
from pyscpb.twostage.saa.interior import (
    first_stage_duals,
    has_long_recourse,
    solve_by_blocks,
    suits_blocks,
    takes_blocks,
)
from pyscpb.twostage.saa.lshaped import search_by_cuts
from pyscpb.twostage.saa.route import Route
from pyscpb.twostage.saa.routes import route_for, solve_saa
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage, unobserved
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.cuts import LagrangianCuts
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.limits import Limits
from pyscpb.twostage.service_levels.responses import (
    Responder,
    input_levels,
    lagrangian_of,
    parts_of,
)

FIRST_PENALTY = 4.0  # for a unit of a level, where costs and coefficients are about 1
_GROWTH = 4.0  # of a penalty that is too low
_BEFORE_DOUBT, _MOST_RAISES = 3, 12  # raises, after which the limits may be unattainable
_BEST_LEVEL = 1e-3  # relative; how exactly the best level of an unattainable limit is found
_LAGRANGIAN_SOLVES = 3
_PASSES_FOR_A_RULE = 2  # over the scenarios, that fitting a recourse rule usually takes


@dataclass(frozen=True)
class LagrangianSolution:
    """The solution of a sample under mean limits: a decision, its cost, levels and multipliers.

    No decision within the limits does better than `bound`. The cost is -inf if the sample is
    unbounded. If the limits are not `attainable`, the decision comes nearest to them. The next
    solve begins with these `penalties` and a trust region of this `radius`.
    """

    point: Array
    cost: float
    bound: float
    levels: Array
    multipliers: Array
    penalties: Array
    radius: float = 0.0
    attainable: bool = True
    duals: Array = field(default_factory=lambda: np.zeros(0))  # of the first stage

    @staticmethod
    def at(point: Array, count: int) -> LagrangianSolution:
        """Return a start, of which nothing is known yet."""
        zeros = np.zeros(count)
        return LagrangianSolution(
            point, math.inf, -math.inf, zeros, zeros, np.full(count, FIRST_PENALTY)
        )


def coupled_form(sample: SampleAverage, first: Stage) -> tuple[Stage, Entries, Array]:
    """Return the extensive form without the limits, and the levels' entries and constants in it."""
    problem, features, weights = sample.problem, sample.features, sample.weights
    second, levels = problem.second, coupling_of(problem).levels
    direct, constants = input_levels(problem, sample.scenarios)
    own = levels[levels.column >= second.inputs]
    columns = own.column + second.variables * np.arange(len(sample))[:, None]
    copies = Entries.fixed(own.row, columns, weights[:, None] * own.value.at(features))
    return (
        extensive_form(first, second, features, weights),
        Entries.join([direct, copies]),
        constants,
    )


def attached(stage: Stage, part: Stage) -> Stage:
    """Return the stage followed by another, whose inputs are its first variables."""
    return with_foresight(stage, part.with_more_inputs(stage.variables - part.inputs))


def is_small(sample: SampleAverage) -> bool:
    """Tell whether all scenarios are listed, and HiGHS soon solves their extensive form."""
    size = len(sample) * sample.problem.second.size
    return sample.scenarios.exhaustive and size <= fallback_size(sample.problem)


class LagrangianSolver:
    """Solves one sample under soft limits, by the route that suits it.

    A `relaxation` adds its optimum to the objective.
    """

    def __init__(
        self,
        sample: SampleAverage,
        feasible_set: FeasibleSet,
        rule: StoppingRule,
        observe: Observer = unobserved,
        relaxation: Stage | None = None,
    ) -> None:
        self._sample, self._feasible_set, self._observe = sample, feasible_set, observe
        self._rule, self._relaxation = replace(rule, constant=sample.problem.constant), relaxation
        self._cuts = LagrangianCuts(sample, feasible_set, self._rule, observe, relaxation)
        self.route = self._route()

    def solve(self, limits: Limits, last: LagrangianSolution) -> LagrangianSolution:
        """Minimise the cost plus the penalties of `limits`, starting from the `last` solution."""
        if isinstance(self.route, ExtensiveForm):
            return self._by_blocks(limits, last) or self._by_extensive_form(limits, last)
        if isinstance(self.route, Partitions):
            return self._by_lagrangian(limits, last)
        return self._by_cuts(limits, last)

    def _route(self) -> Route:
        sample, problem = self._sample, self._sample.problem
        fits = len(sample) <= largest_extensive_count(problem)
        small = is_small(sample) and problem.tuning.route is None
        is_long = has_long_recourse(problem) and takes_blocks(problem, problem.first)
        if fits and (small or is_long or not suits_cuts(problem)):
            return ExtensiveForm()
        if is_held(problem):
            return LShaped()
        route = route_for(problem, len(sample), self._rule.budget)
        is_range = np.isfinite(coupling_of(problem).lowest).any()
        return ExtensiveForm() if isinstance(route, Partitions) and is_range else route

    def _by_cuts(self, limits: Limits, last: LagrangianSolution) -> LagrangianSolution:
        cuts = self._cuts
        cuts.aim(limits, last.multipliers)
        found = search_by_cuts(cuts, last.point, self._rule, last.radius)
        if cuts.best is None or not math.isfinite(found.value):
            return replace(last, point=found.point, cost=found.value, bound=found.bound)
        best, duals = cuts.best, np.zeros(0)
        if math.isfinite(cuts.master.solve(*pinned(cuts.first, found.point)).value):
            duals = cuts.master.inner.first_stage_duals(self._sample.problem.first)
        figures = best.cost, found.bound, best.levels, cuts.multipliers, limits.penalties
        return LagrangianSolution(best.point, *figures, found.radius, duals=duals)

    def _by_blocks(self, limits: Limits, last: LagrangianSolution) -> LagrangianSolution | None:
        """Solve by the interior-point method, or return None if that does not suit or fails."""
        sample, problem, count = self._sample, self._sample.problem, len(limits)
        first = self._feasible_set.stage
        root = first if self._relaxation is None else with_foresight(first, self._relaxation)
        if not suits_blocks(problem, len(sample), root):
            return None
        coupling, (direct, constants) = (
            coupling_of(problem),
            input_levels(problem, sample.scenarios),
        )
        own = coupling.levels[coupling.levels.column >= problem.second.inputs]
        root = limits.on(root, direct, constants)
        posed = BlockProblem(root, problem.second, sample.features, sample.weights, own, count)
        is_quick = is_small(sample) and not len(first.integers)
        branching = Branching() if is_quick else branching_for(self._rule, sample.spent)
        passes = 0 if coupling.chances else _PASSES_FOR_A_RULE
        sample.spend(len(sample))
        found = solve_by_blocks(sample, self._feasible_set, posed, branching, self._observe, passes)
        if found is None or (solution := found.solution) is None:
            return None
        multipliers, moves = (
            limits.allowed(-solution.duals[root.rows - count :]),
            slice(root.variables - 3 * count, None),
        )
        levels = constants + np.bincount(
            direct.row, direct.value.base * solution.point[direct.column], count
        )
        return LagrangianSolution(
            solution.point[: problem.first.variables],
            found.value - float(root.cost.base[moves] @ solution.point[moves]),
            found.bound,
            levels + solution.levels,
            multipliers,
            np.maximum(last.penalties, _GROWTH * np.abs(multipliers)),
            duals=first_stage_duals(found, problem.first),
        )

    def _by_extensive_form(self, limits: Limits, last: LagrangianSolution) -> LagrangianSolution:
        sample, problem = self._sample, self._sample.problem
        form, levels, constants = coupled_form(sample, self._feasible_set.stage)
        stage = form if self._relaxation is None else attached(form, self._relaxation)
        stage = limits.on(stage, levels, constants)
        sample.spend(len(sample))

        def hand_over(found: Optimum) -> None:
            if found.value < math.inf:
                self._observe(found.point[: problem.first.variables], found.value)

        nodes = None if sample.scenarios.exhaustive else problem.tuning.sample_nodes
        branching = Branching(self._rule.tolerance, nodes=nodes, on_stop=hand_over)
        found = solve_deterministic(stage, sample.deadline, problem.tuning, branching)
        return read_solution(sample, stage, found, levels, constants, limits, last)

    def _by_lagrangian(self, limits: Limits, last: LagrangianSolution) -> LagrangianSolution:
        """Search over the multipliers, each an ordinary problem. This serves many integers."""
        sample, problem, parts = self._sample, self._sample.problem, parts_of(self._sample.problem)
        direct, constants = input_levels(problem, sample.scenarios)
        is_bound = self._relaxation is not None or limits.room.any()
        multipliers = (
            limits.multipliers
            if is_bound
            else np.where(last.multipliers > 0, last.multipliers, limits.penalties)
        )
        steps, signs = (
            np.full(len(limits), 2.0 if last.multipliers.any() else _GROWTH),
            np.zeros(len(limits)),
        )
        best, least, bound, point = last, math.inf, -math.inf, last.point
        for _ in range(1 if is_bound else _LAGRANGIAN_SOLVES):
            posed = sample.of(lagrangian_of(problem, multipliers, whole=True))
            found = solve_saa(
                posed, self._feasible_set, point, replace(self._rule, enough=math.inf)
            )
            bound, point = max(bound, found.bound - limits.worth(multipliers)), found.point
            if is_bound or not math.isfinite(found.value):
                break
            response = Responder(sample).at(point, multipliers)
            levels = constants + np.bincount(
                direct.row, direct.value.base * point[direct.column], len(limits)
            )
            levels += np.bincount(parts.row, sample.weights @ response.parts, len(limits))
            cost = Functions(problem.first).cost(point)[0] + float(sample.weights @ response.costs)
            excess = limits.excess(levels)
            rank = (
                cost + np.maximum(limits.penalties, _GROWTH**_BEFORE_DOUBT * multipliers) @ excess
            )
            if rank < least:
                best, least = (
                    LagrangianSolution(point, cost, bound, levels, multipliers, limits.penalties),
                    rank,
                )
                self._observe(point, cost)
            if not excess.any() and cost - bound <= 3 * self._rule.slack(cost):
                break
            moves = np.where(excess > 0, 1.0, -1.0)
            steps, signs = np.where(moves * signs < 0, np.sqrt(steps), steps), moves
            multipliers = multipliers * steps**moves
        if self._relaxation is not None:  # whatever the decision, it costs at least this
            bound += float(self._relaxation.cost.base[len(point) :] @ self._relaxation.lower.base)
        return replace(
            best,
            bound=bound,
            multipliers=multipliers
            if least < math.inf and best.levels.max() > 0
            else best.multipliers,
        )


def read_solution(
    sample: SampleAverage,
    stage: Stage,
    found: Optimum,
    levels: Entries,
    constants: Array,
    limits: Limits,
    last: LagrangianSolution,
) -> LagrangianSolution:
    """Read the optimum of an extensive form whose last rows are the limits."""
    problem, count = sample.problem, len(limits)
    if not math.isfinite(found.value):
        point = found.point[: problem.first.variables] if found.value < 0 else last.point
        return replace(last, point=point, cost=found.value, bound=found.bound)
    reached = constants + np.bincount(
        levels.row, levels.value.base * found.point[levels.column], count
    )
    found = with_duals(stage, found, sample.deadline, problem.tuning)
    multipliers = limits.allowed(-found.duals[stage.rows - count :])
    own = slice(stage.variables - 3 * count, None)
    cost = found.value - float(stage.cost.base[own] @ found.point[own])
    penalties = np.maximum(last.penalties, _GROWTH * np.abs(multipliers))
    point, duals = found.point[: problem.first.variables], rates_at(stage, found, problem.first)
    return LagrangianSolution(
        point, cost, found.bound, reached, multipliers, penalties, duals=duals
    )


def is_held(problem: Problem) -> bool:
    """Tell whether all of the user's decision is fixed."""
    first, count = problem.first, len(problem.first_labels.variables)
    return np.array_equal(first.lower.base[:count], first.upper.base[:count])


def solve_within_limits(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    lower: Array,
    upper: Array,
    last: LagrangianSolution,
    rule: StoppingRule,
    observe: Observer = unobserved,
) -> LagrangianSolution:
    """Solve a sample with its levels between `lower` and `upper`, by an exact penalty method.

    The penalties are raised until the limits hold. On a mere sample they need hold only as exactly
    as the stopping rule asks of the cost.
    """
    if not len(upper):
        found = solve_saa(
            sample, feasible_set, last.point, replace(rule, wants_duals=True), last.radius, observe
        )
        return replace(
            last,
            point=found.point,
            cost=found.value,
            bound=found.bound,
            radius=found.radius,
            duals=found.duals,
        )
    solver = LagrangianSolver(sample, feasible_set, rule, observe)
    asked = Limits.fixed(lower, upper, np.full(len(upper), np.inf))
    if isinstance(solver.route, ExtensiveForm):
        solved = solver.solve(asked, last)
        return (
            solved if solved.cost < math.inf else nearest_levels(sample, feasible_set, asked, last)
        )

    coupling = coupling_of(sample.problem)
    tolerances, least = (
        coupling.tolerances[: len(upper)],
        np.maximum(FIRST_PENALTY, coupling.costliest[: len(upper)]),
    )
    penalties, inwards = np.maximum(least, 2 * np.abs(last.multipliers)), np.zeros(len(upper))
    for raises in range(_MOST_RAISES):
        solved = solver.solve(Limits.fixed(lower - inwards, upper - inwards, penalties), last)
        if solved.cost == math.inf:  # the budget has ended
            return last
        if solved.cost == -math.inf:
            penalties = _GROWTH**2 * penalties
            continue
        # The penalised optimum changes no faster than the penalties.
        last = solved = replace(solved, bound=solved.bound - float(penalties @ np.abs(inwards)))
        excess = asked.excess(solved.levels)
        broken = np.abs(excess) > tolerances
        is_slight = penalties @ np.abs(excess) <= 2 * rule.slack(solved.cost)
        if not broken.any() or (is_slight and not sample.scenarios.exhaustive):
            return solved
        if sample.spent >= rule.budget:
            return solved
        if raises == _BEFORE_DOUBT:
            nearest = nearest_levels(sample, feasible_set, asked, solved)
            if not nearest.attainable:
                return nearest
        if is_slight:
            inwards = inwards + 2 * excess * (lower < upper)
        penalties = np.where(broken, (2 if is_slight else _GROWTH) * penalties, penalties)
    return solved


def nearest_levels(
    sample: SampleAverage, feasible_set: FeasibleSet, limits: Limits, last: LagrangianSolution
) -> LagrangianSolution:
    """Find the decision with the least sum of violations, to learn if the limits are attainable."""
    problem, count = sample.problem, len(limits)
    costless = replace(
        problem, first=problem.first.without_objective(), second=problem.second.without_objective()
    )
    tolerances = coupling_of(problem).tolerances[:count]
    rule = StoppingRule(float(tolerances.min()), gap=_BEST_LEVEL, exact_budget=0)
    own_set = FeasibleSet(costless, feasible_set.cuts, sample.deadline)
    ones = np.ones(count)
    solver = LagrangianSolver(sample.of(costless), own_set, rule)
    found = solver.solve(replace(limits, penalties=ones), replace(last, multipliers=ones))
    if found.cost == math.inf:  # the hard rows are to blame, and feasibility cuts show how
        point = feasible_set.nearest_decision(last.point)
        feasible_set.repair(point, sample.infeasible_at, integral=True)
    highest = np.full(count, FIRST_PENALTY * _GROWTH**5)
    return replace(
        found,
        cost=last.cost,
        bound=-math.inf,
        multipliers=highest * np.sign(limits.excess(found.levels)),
        penalties=highest,
        attainable=bool((np.abs(limits.excess(found.levels)) <= tolerances).all()),
    )
