"""The solve of an SAA problem by the interior-point method, with a block for each scenario."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Expired
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.checking import is_doubtful, suits_cuts
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.interior.joined import BlockProblem
from pyscpb.solvers.interior.optimum import BlockOptimum, BlockSolver
from pyscpb.solvers.interior.structure import is_long
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.saa.interior_branching import BranchAndBound
from pyscpb.twostage.saa.sample_average import Observer, SampleAverage

ROUTE = "interior point"
_PASSES = 3  # over the scenarios, that one solve takes as long as
_FEWEST_NODES, _MOST_NODES = 4, 200


def has_long_recourse(problem: Problem) -> bool:
    """Tell whether the second stage is one for which the simplex method is the wrong tool."""
    return not problem.has_integer_recourse and is_long(problem.second, problem.tuning)


def takes_blocks(problem: Problem, first: Stage) -> bool:
    """Tell whether the method can solve the problem's samples, with this as their first stage."""
    if problem.has_integer_recourse or problem.risk is not None or problem.tuning.solver == "ipopt":
        return False
    order = first.variables + first.rows + 2 * len(first.squares)
    kinds = {first.kind, problem.second.kind}
    return (
        kinds <= {"linear", "quadratic"}
        and order <= problem.tuning.dense_root
        and suits_cuts(problem)
    )


def suits_blocks(problem: Problem, count: int, first: Stage) -> bool:
    """Tell whether the method should take the extensive form of so many scenarios."""
    if not takes_blocks(problem, first):
        return False
    if has_long_recourse(problem) or problem.tuning.route == ROUTE:
        return True
    is_plain = not len(first.integers) and not is_doubtful(problem)
    return (
        is_plain
        and problem.second.kind == "quadratic"
        and count >= problem.tuning.together_scenarios
    )


def solve_by_blocks(
    sample: SampleAverage,
    feasible_set: FeasibleSet,
    posed: BlockProblem,
    branching: Branching,
    observe: Observer,
    passes: int,
) -> BlockOptimum | None:
    """Solve the sample in the form `posed`, to the gap of `branching` if its stage is long.

    Return None if the method has failed, so that a general solver must say why. Under a time limit
    it leaves the caller time for so many `passes` over the scenarios.
    """
    problem, is_long = sample.problem, has_long_recourse(sample.problem)
    solver = BlockSolver(sample.deadline, sample.crew, passes if is_long else 0)

    def slack(value: float) -> float:
        return (
            max(branching.tolerance, branching.gap * abs(value))
            if is_long and value < math.inf
            else 0.0
        )

    def hear(point: Array | None, value: float, bound: float) -> None:
        sample.raise_bound(bound)
        if point is not None and is_long and value < sample.least_value:
            observe(point[: problem.first.variables], value)

    try:
        if len(posed.root.integers):
            affordable = scenarios_in(problem, problem.tuning.exact_budget_seconds) // (
                _PASSES * len(sample)
            )
            nodes = min(max(affordable, _FEWEST_NODES), branching.nodes or _MOST_NODES, _MOST_NODES)
            found = BranchAndBound(solver, posed, feasible_set, slack, hear).search(nodes)
        else:
            found = solver.solve(posed, lambda value, bound: value - bound <= slack(value), hear)
    except Failure:
        return None
    sample.is_cut_short = found.is_cut_short
    if not found.is_within(slack(found.value), problem.constant):
        # A general solver would take far longer on a long stage, whose gap is reported instead.
        stands = found.is_cut_short or (is_long and math.isfinite(found.value - found.bound))
        if not stands and is_long:
            _refuse_unbounded_recourse(sample, feasible_set.stage)
        return found if stands else None
    if sample.scenarios.exhaustive and slack(found.value) and not len(posed.root.integers):
        with suppress(Expired):
            return solver.without_traces(posed, found, slack(found.value))
    return found


def _refuse_unbounded_recourse(sample: SampleAverage, first: Stage) -> None:
    """Solve one scenario at a decision that is feasible in it, which raises if it is unbounded.

    A general solver would take minutes to find that in the whole form.
    """
    problem, features = sample.problem, sample.features[:1]
    form = extensive_form(first.relaxed(), problem.second, features, np.ones(1)).without_objective()
    with suppress(Failure):
        if (found := solve_deterministic(form, sample.deadline, problem.tuning)).value < math.inf:
            SecondStage(problem, sample.deadline).solve(found.point[: first.variables], features[0])


def first_stage_duals(found: BlockOptimum, first: Stage) -> Array:
    """Return the duals of the rows of `first`, then the reduced costs of its variables."""
    assert found.solution is not None
    return np.append(
        found.solution.duals[: first.rows], found.solution.reduced_costs[: first.variables]
    )
