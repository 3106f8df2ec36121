"""The course of a multistage solve: a small tree whole, and any other by SDDP."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace

from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.errors import Error, InfeasibleError, UnboundedError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage import bounds, tree
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.outcome import Ending, result_of, shown_figures
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage.run import Run, workers_for
from pyscpb.multistage.sddp import in_turn
from pyscpb.multistage.search import Search
from pyscpb.multistage.simulation import walk
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND
from pyscpb.multistage.storage.checkpoint import Checkpoint
from pyscpb.multistage.training import Training
from pyscpb.multistage.tree import WholeSolution, has_listed_scenarios, is_solved_whole, solve_whole
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.solvers.oracle import Failure

_SPARE_PATHS, _SPARE_WORK = 128, 2e7  # of the training for values that are not on a solved tree
_PATHS_TO_EXPLAIN = 1024
# A node of less probability vanishes in a solver's tolerances, and is better decided by the cuts.
_FAINT = 1e-7
_FOR_THE_TREE = 0.7  # of a time limit


def solve(
    graph: PolicyGraph, method: str, options: Options, risk: NestedCVaR | None, chosen: Indicators
) -> Result:
    deadline = Deadline(math.inf if options.time_limit is None else options.time_limit)
    shown, is_whole = shown_figures(graph, chosen), is_solved_whole(graph, method)
    with (
        closing(Monitor(options.progress, options.log)) as monitor,
        workers_for(graph, options) as maps,
    ):
        run = Run(graph, options, risk, shown, monitor, deadline, *maps)
        training = Training(run)
        checkpoint = Checkpoint(run, training)
        with suppress(Expired):
            checkpoint.resume()
        training.after_iteration = lambda: checkpoint.save(when_due=True)
        ending = _solve_whole(run, training) if is_whole else None
        if ending is not None:
            checkpoint.save()
        return result_of(
            run, ending or Search(run, training, checkpoint.save).carry_out(), len(chosen)
        )


def _solve_whole(run: Run, training: Training) -> Ending | None:
    """Return None if the time ran out before there was a solution."""
    graph, risk, deadline = run.graph, run.risk, run.deadline
    layers = tree.layers_of(graph)
    run.monitor.show(0, "whole tree")
    found = solve_whole(
        graph, layers, risk, run.options, Deadline(_FOR_THE_TREE * deadline.remaining)
    )
    if not isinstance(found, WholeSolution):
        if math.isnan(found):
            return None
        with suppress(Expired):  # the errors of SDDP name the stage and the rows
            training.run(_PATHS_TO_EXPLAIN, math.inf, deadline)
        if found < 0:
            raise UnboundedError(
                "The objective improves without limit. Add the bound or the row that is missing."
            )
        whole = " in whole numbers" * (len(graph.whole.integers) > 0)
        raise InfeasibleError(
            f"No policy meets the constraints{whole} on every path of the scenario tree."
        )
    policy = MultistagePolicy([], FIRST_STATE_BOUND, found.levels)
    if not has_listed_scenarios(graph) and found.status != "interrupted":
        enough, spare = found.bound - 1e-9 * abs(found.bound), Deadline(0.8 * deadline.remaining)
        with suppress(Expired, Failure, Error):  # the tree's own decisions stand without cuts
            training.run(_SPARE_PATHS, _SPARE_WORK / graph.size, spare, enough)
        policy = replace(training.policy(), tree=found.levels)
    paths, weights = tree.all_paths(graph, layers), layers[-1].weights
    assessment = bounds.assess_on_paths(graph, policy, paths, weights, run.shown, in_turn, NEVER)
    if (
        policy.costs_to_go
        and risk is None
        and weights.min() < _FAINT
        and not len(graph.whole.integers)
    ):
        levels = [
            level.without(layer.weights < _FAINT)
            for level, layer in zip(found.levels, layers, strict=True)
        ]
        other = bounds.assess_on_paths(
            graph, replace(policy, tree=levels), paths, weights, run.shown, in_turn, NEVER
        )
        ours = assessment.objective.mean
        if not other.costs.failures and other.objective.mean <= ours + _FAINT * abs(ours):
            assessment = other
    nested = (
        None
        if risk is None
        else tree.nested_value(layers, walk(graph, policy, paths, NEVER).costs, risk)
    )
    nodes, value = (
        int(sum(graph.tree_nodes)),
        assessment.objective.mean if nested is None else nested,
    )
    run.monitor.history.clear()
    run.monitor.record(nodes, "whole tree", graph.factor * value, graph.factor * found.bound)
    return Ending(assessment, found.bound, found.status, "extensive", nodes, nested)
