"""The solve of a small scenario tree as one extensive form."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

from pyscpb.common.deadline import Deadline, Expired
from pyscpb.errors import LimitError
from pyscpb.multistage import tree
from pyscpb.multistage.policy import Level
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage.staged import Staged
from pyscpb.options import Options
from pyscpb.results.record import Status
from pyscpb.sampling.processes import ScenarioTree
from pyscpb.solvers.deterministic import Branching, Optimum, solve_deterministic
from pyscpb.solvers.oracle import Failure

_NODES = 2000  # of branch and bound, after which the requested gap is enough


@dataclass(frozen=True)
class WholeSolution:
    levels: list[Level]
    bound: float
    status: Status


def has_listed_scenarios(problem: Staged) -> bool:
    return any(isinstance(source, ScenarioTree) for source in problem.problem.sampler.sources)


def is_solved_whole(problem: Staged, method: str = "auto") -> bool:
    tuning, size = problem.problem.tuning, tree.tree_size(problem)
    if method == "extensive" and size > tuning.largest_tree:
        raise LimitError(
            "The scenario tree is too large to solve whole: its variables, rows and "
            "nonzeros are more "
            f'than {tuning.largest_tree:,}. Use method="auto".'
        )
    if method != "auto":
        return method == "extensive"
    limit = tuning.largest_tree if has_listed_scenarios(problem) else tuning.whole_tree
    return size <= limit or problem.tree_nodes[-1] == 1


def solve_whole(
    problem: Staged,
    layers: list[tree.Layer],
    risk: NestedCVaR | None,
    options: Options,
    deadline: Deadline,
) -> WholeSolution | float:
    """Return the best solution. Without one, return +inf or -inf, or NaN if time ran out."""
    form, tuning = tree.TreeForm(problem, layers, risk), problem.problem.tuning
    found: list[Optimum] = []
    status: Status = "optimal"
    try:
        found.append(
            solve_deterministic(
                form.stage, deadline, tuning, Branching(nodes=_NODES, on_stop=found.append)
            )
        )
        first = found[0]
        if math.isfinite(first.value) and first.value - first.bound > 1e-6 * (1 + abs(first.value)):
            tolerance = (options.absolute_gap or 0.0) / problem.objective_unit
            gap, status = (options.gap or 0.0) / (1 + (options.gap or 0.0)), "gap_reached"
            if first.value - first.bound > max(tolerance, gap * abs(first.value)):
                hint = first.point[form.stage.integers]
                rule = Branching(tolerance, hint, on_stop=found.append, gap=gap)
                found.append(solve_deterministic(form.stage, deadline, tuning, rule))
    except (Expired, KeyboardInterrupt) as stop:
        status = "time_limit" if isinstance(stop, Expired) else "interrupted"
        if not any(math.isfinite(each.value) for each in found):
            if status == "interrupted":
                raise
            return math.nan
    best = min(found, key=lambda each: each.value)
    if not math.isfinite(best.value):
        return best.value
    point = best.point
    if (
        risk is not None and risk.share == 1 and status == "optimal"
    ):  # else only the tail is decided well
        with suppress(Expired, Failure):
            second = solve_deterministic(
                form.with_ties_broken(best.value), deadline, tuning, Branching(nodes=_NODES)
            )
            point = second.point if math.isfinite(second.value) else point
    return WholeSolution(form.levels(point), max(each.bound for each in found), status)
