"""The course of a multistage solve: a small tree whole, and any other by SDDP."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.core.errors import Error, InfeasibleError, UnboundedError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.certificate import Certificate, PolicyAssessment
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.evaluation import SOLVER_ADVICE, failure_reason
from pyscpb.multistage.graph.node import Layer, layers_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.outcome import described, first_decision, shown_figures
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.rounds import Rounds
from pyscpb.multistage.simulation import walk
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND
from pyscpb.multistage.storage.checkpoint import TrainingCheckpoint
from pyscpb.multistage.training import Training
from pyscpb.multistage.tree import (
    WholeSolution,
    has_listed_scenarios,
    is_solved_whole,
    nested_value,
    solve_whole,
)
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Answer, Run, Search
from pyscpb.solvers.oracle import Failure

_SPARE_PATHS, _SPARE_WORK = 128, 2e7  # of the training for values that are not on a solved tree
_PATHS_TO_EXPLAIN = 1024
# A node of less probability vanishes in a solver's tolerances, and is better decided by the cuts.
_FAINT = 1e-7
_FOR_THE_TREE = 0.7  # of a time limit


def solve(graph: PolicyGraph, method: str, options: Options, chosen: Indicators) -> Result:
    """Find a policy and bound its gap. `chosen` are the indicators that the result is to show."""
    is_whole = is_solved_whole(graph, method)
    with Run(options, threads_pay=graph.is_compiled) as run:
        context = MultistageContext(run, graph, shown_figures(graph, chosen))
        return run.carry_out(MultistageSearch(context, is_whole, len(chosen)))


class MultistageSearch(Search):
    """Solves a small scenario tree as one extensive form, and any other graph by SDDP."""

    def __init__(self, context: MultistageContext, is_whole: bool, indicators: int) -> None:
        self._context, self._is_whole, self._indicators = context, is_whole, indicators
        self._graph, self._training = context.graph, Training(context)
        self._certificate = Certificate(context, self._training)
        self._rounds = Rounds(context, self._training, self._certificate)
        self._tree_solves: int | None = None  # once the policy is that of the whole tree

    def search(self) -> Status:
        checkpoint = TrainingCheckpoint(self._context, self._training)
        self._training.after_iteration = checkpoint.changed
        try:
            checkpoint.resume()
            return (self._solve_whole() if self._is_whole else None) or self._rounds.run()
        finally:
            checkpoint.changed()

    def decision(self) -> dict[str, float] | None:
        if (
            latest := self._certificate.latest
        ) is None and self._training.method.bound == -math.inf:
            return None
        with suppress(Error, Failure):
            return first_decision(self._graph, latest.policy if latest else self._training.policy())
        return None

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        if self._tree_solves is None:
            self._rounds.finish(deadline, with_trees=status == "time_limit")

    def answer(self, status: Status) -> Answer:
        graph, certificate = self._graph, self._certificate
        if certificate.latest is None:
            certificate.assess_quickly()
        found = certificate.latest
        assert found is not None
        if found.objective.infeasible == 1:
            raise InfeasibleError(
                "The run ended without a policy that is feasible: "
                f"{failure_reason(graph, found.policy, found.costs.failures[0])}."
            )
        objective = found.tested if self._context.risk and found.tested else found.objective
        return Answer(
            first_decision(graph, found.policy),
            objective.for_user(graph.factor, self._context.run.options.confidence),
            certificate.gap * graph.objective_unit,
            certificate.is_met,
            self._tree_solves or self._training.solves,
        )

    def described(self, result: Result) -> Result:
        found, bound = self._certificate.latest, self._certificate.bound
        assert found is not None
        result = replace(result, method="sddp" if self._tree_solves is None else "extensive")
        return described(self._context, found, bound, self._indicators, result)

    def advice(self) -> str:
        return SOLVER_ADVICE

    def _solve_whole(self) -> Status | None:
        """Solve the scenario tree. Return None if the time ran out before there was a solution."""
        graph, run = self._graph, self._context.run
        layers, deadline = layers_of(graph.nodes), run.deadline_at(1.0)
        run.monitor.show(0, "whole tree")
        found = solve_whole(graph, layers, run.options, run.deadline_at(_FOR_THE_TREE))
        if not isinstance(found, WholeSolution):
            return None if math.isnan(found) else self._explain(found, deadline)
        policy = MultistagePolicy([], FIRST_STATE_BOUND, found.levels)
        if not has_listed_scenarios(graph) and found.status != "interrupted":
            enough, spare = (
                found.bound - 1e-9 * abs(found.bound),
                Deadline(0.8 * deadline.remaining),
            )
            with suppress(Expired, Failure, Error):  # the tree's own decisions stand without cuts
                self._training.run(_SPARE_PATHS, _SPARE_WORK / graph.size, spare, enough)
            policy = replace(self._training.policy(), tree=found.levels)
        certificate = self._certificate
        certificate.gap_test.raise_bound(found.bound)
        certificate.latest = best = self._assessed(policy, layers)
        self._tree_solves = int(sum(graph.tree_nodes))
        run.monitor.history.clear()
        value = best.tested or best.objective
        certificate.gap_test.record(
            self._tree_solves, "whole tree", value, certificate.gap, certificate.bound
        )
        return found.status

    def _assessed(self, policy: MultistagePolicy, layers: list[Layer]) -> PolicyAssessment:
        """Value a solved tree. Its cuts decide the faintest nodes, if that is no worse."""
        graph, risk = self._graph, self._context.risk
        found = self._certificate.on_all_paths(policy, NEVER)
        if risk is not None:
            costs = walk(graph, policy, graph.all_scenarios().features, NEVER).costs
            return replace(
                found, tested=replace(found.objective, mean=nested_value(layers, costs, risk))
            )
        if (
            not policy.costs_to_go
            or layers[-1].weights.min() >= _FAINT
            or len(graph.whole.integers)
        ):
            return found
        levels = [
            level.without(layer.weights < _FAINT)
            for level, layer in zip(policy.tree, layers, strict=True)
        ]
        other, cost = (
            self._certificate.on_all_paths(replace(policy, tree=levels), NEVER),
            found.objective.mean,
        )
        is_no_worse = other.objective.mean <= cost + _FAINT * abs(cost)
        return other if is_no_worse and not other.costs.failures else found

    def _explain(self, value: float, deadline: Deadline) -> NoReturn:
        """Raise the error of a tree whose optimum has this infinite value."""
        with suppress(Expired):  # the errors of SDDP name the stage and the rows
            self._training.run(_PATHS_TO_EXPLAIN, math.inf, deadline)
        if value < 0:
            raise UnboundedError(
                "The objective improves without limit. Add the bound or the row that is missing."
            )
        whole = " in whole numbers" * (len(self._graph.whole.integers) > 0)
        raise InfeasibleError(
            f"No policy meets the constraints{whole} on every path of the scenario tree."
        )
