"""The multistage solve: a small scenario tree as one extensive form, and all else by SDDP."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import Error, InfeasibleError, LimitError, UnboundedError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.certificate import Certificate, PolicyAssessment
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.evaluation import SOLVER_ADVICE, failure_reason
from pyscpb.multistage.graph.node import Layer, layers_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import Level, MultistagePolicy
from pyscpb.multistage.result import described, shown_figures
from pyscpb.multistage.rounds import Rounds
from pyscpb.multistage.simulation import walk
from pyscpb.multistage.slopes import slope_data
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND
from pyscpb.multistage.storage.checkpoint import TrainingCheckpoint
from pyscpb.multistage.training import Training
from pyscpb.multistage.tree import (
    WholeSolution,
    has_listed_scenarios,
    is_slow_to_close,
    is_solved_whole,
    nested_value,
    solve_whole,
)
from pyscpb.results.record import Status
from pyscpb.results.result import Result
from pyscpb.results.wording import SLOPES
from pyscpb.runtime.options import Options
from pyscpb.runtime.run import Answer, Run, Search
from pyscpb.solvers.oracle import Failure
from pyscpb.statistics.intervals import UNKNOWN

_SPARE_PATHS, _SPARE_WORK = 128, 2e7  # of the training for values that are not on a solved tree
_PATHS_TO_EXPLAIN = 1024
# A node of less probability vanishes in a solver's tolerances, and is better decided by the cuts.
_FAINT = 1e-7
# The shares of a time limit at which each ends
_FOR_THE_START, _BEFORE_THE_TREE, _FOR_THE_TREE = 0.05, 0.15, 0.7


def solve(
    graph: PolicyGraph,
    method: str,
    options: Options,
    chosen: Indicators,
    start: MultistagePolicy | None = None,
) -> Result:
    """Find a policy and bound its gap. `chosen` are the indicators that the result is to show."""
    is_whole = is_solved_whole(graph, method)
    with Run(options, threads_pay=graph.is_compiled) as run:
        context = MultistageContext(run, graph, chosen, shown_figures(graph, chosen), start)
        tries_sddp = method == "auto" and is_slow_to_close(graph, options.risk)
        return run.carry_out(MultistageSearch(context, is_whole, tries_sddp))


class MultistageSearch(Search):
    """Solves a small scenario tree as one extensive form, and any other graph by SDDP.

    With `tries_sddp`, the extensive form is solved only if a brief training misses the gap.
    """

    def __init__(self, context: MultistageContext, is_whole: bool, tries_sddp: bool) -> None:
        self._context, self._is_whole, self._tries_sddp = context, is_whole, tries_sddp
        self._graph, self._training = context.graph, Training(context, may_decompose=not is_whole)
        self._certificate = Certificate(context, self._training)
        self._rounds = Rounds(context, self._training, self._certificate)
        self._checkpoint = TrainingCheckpoint(context, self._training)
        self._training.after_iteration = self._checkpoint.changed

    def search(self) -> Status:
        run = self._context.run
        try:
            self._checkpoint.resume()
            if run.options.time_limit is not None:
                with suppress(Error, Failure):  # the training gives such errors their cause
                    self._training.decide(run.deadline_at(_FOR_THE_START))
            return (self._solve_whole() if self._is_whole else None) or self._rounds.run()
        finally:
            self._checkpoint.changed()

    def decision(self) -> dict[str, float] | None:
        if self._certificate.best is not None or self._training.method.bound > -math.inf:
            with suppress(Error, Failure):
                return self._best_policy()[1]
        return None

    def wind_up(self, status: Status, deadline: Deadline) -> None:
        self._rounds.wind_up(deadline, goes_on=status == "time_limit")

    def answer(self, status: Status) -> Answer:
        graph, certificate = self._graph, self._certificate
        overtime = self._context.run.overtime
        if certificate.best is None:
            self._training.decide(overtime)  # first, since no result can do without it
            with suppress(Expired):
                certificate.assess_quickly()
        policy, decision = self._best_policy()
        found, objective = certificate.best, UNKNOWN
        if found is not None:
            objective = found.tested if self._context.risk and found.tested else found.objective
            if objective.infeasible == 1 and status not in ("time_limit", "interrupted"):
                raise InfeasibleError(
                    "The run ended without a policy that is feasible: "
                    f"{failure_reason(graph, found.policy, found.costs.failures[0], overtime)}."
                )
        return Answer(
            decision,
            objective.for_user(graph.factor, self._context.run.options.confidence),
            certificate.gap * graph.objective_unit,
            certificate.is_met,
            int(sum(graph.tree_nodes)) if policy.tree else self._training.solves,
        )

    def described(self, result: Result) -> Result:
        if slopes := slope_data(self._training.method):
            result = replace(result, details={**result.details, SLOPES: slopes})
        return described(self._context, self._certificate, self._best_policy()[0], result)

    def advice(self) -> str:
        return SOLVER_ADVICE

    def _best_policy(self) -> tuple[MultistagePolicy, dict[str, float]]:
        """Return the best policy that has been valued, or else the newest, with its decision."""
        if (best := self._certificate.best) is not None:
            return best.policy, best.decision
        self._training.decide(self._context.run.overtime)
        if self._training.decided is None:
            raise LimitError(
                "The time ran out before the first stage was solved once. Give the run more time."
            )
        return self._training.decided

    def _solve_whole(self) -> Status | None:
        """Solve the scenario tree. Return None if the time ran out before there was a solution.

        With integers that can take long, so SDDP goes first. If the solve is stopped, its incumbent
        competes with SDDP's policy.
        """
        graph, run, certificate = self._graph, self._context.run, self._certificate
        layers, has_integers = layers_of(graph.nodes), len(graph.whole.integers) > 0
        if self._checkpoint.tree:
            certificate.keep(self._assessed(self._policy_on(self._checkpoint.tree), layers))
        if self._tries_sddp and not has_integers and self._cuts_meet_the_gap(layers):
            return "gap_reached"
        if has_integers:
            self._train_briefly(run.deadline_at(_BEFORE_THE_TREE))
            if run.options.time_limit is not None and self._training.method.bound > -math.inf:
                with suppress(Failure, Error):
                    self._rounds.wind_up(run.deadline_at(2.5 * _BEFORE_THE_TREE), goes_on=False)
                certificate.keep(certificate.latest)
        run.monitor.show(0, "whole tree")
        deadline = run.deadline_at(_FOR_THE_TREE)
        found = solve_whole(graph, layers, run.options, deadline, self._checkpoint.tree)
        if not isinstance(found, WholeSolution):
            return None if math.isnan(found) else self._explain(found, run.deadline_at(1.0))
        self._checkpoint.keep_tree(found.levels)
        certificate.gap_test.raise_bound(found.bound)
        certificate.latest = self._assessed(self._policy_on(found.levels), layers)
        if found.status in ("time_limit", "interrupted"):
            certificate.keep(certificate.latest)
            raise Expired if found.status == "time_limit" else KeyboardInterrupt
        if not has_integers:
            # The cuts for other opening states need more than those that reach this optimum.
            enough = math.inf if graph.horizon.initial else found.bound - 1e-9 * abs(found.bound)
            self._train_briefly(run.deadline_at(0.95), enough)
            certificate.latest = self._with_cuts(certificate.latest, layers)
        value = certificate.latest.tested or certificate.latest.objective
        run.monitor.history.clear()
        nodes = int(sum(graph.tree_nodes))
        certificate.gap_test.record(nodes, "whole tree", value, certificate.gap, certificate.bound)
        return found.status

    def _train_briefly(self, deadline: Deadline, enough: float = math.inf) -> None:
        """Make the cuts that decide off the tree. A list of scenarios has nothing off it."""
        if not has_listed_scenarios(self._graph):
            with suppress(Expired, Failure, Error):  # the tree's own decisions stand without cuts
                self._training.run(_SPARE_PATHS, _SPARE_WORK / self._graph.size, deadline, enough)
                self._training.decide(deadline)  # Ctrl-C may come before the tree has an answer

    def _cuts_meet_the_gap(self, layers: list[Layer]) -> bool:
        """Train briefly, and test that policy's value on the whole tree against the cuts' bound."""
        self._train_briefly(self._context.run.deadline_at(_BEFORE_THE_TREE))
        if self._training.method.bound > -math.inf:
            with suppress(Expired, Failure, Error):
                self._certificate.keep(self._assessed(self._training.policy(), layers))
        return self._certificate.is_met

    def _assessed(self, policy: MultistagePolicy, layers: list[Layer]) -> PolicyAssessment:
        """Value a policy on every path of the tree, and check its decisions."""
        graph, risk = self._graph, self._context.risk
        deadline = self._context.run.overtime
        found = self._certificate.on_all_paths(policy, deadline)
        if risk is None or found.costs.failures:
            return found
        costs = walk(graph, policy, graph.all_scenarios().features, deadline).costs
        return replace(
            found, tested=replace(found.objective, mean=nested_value(layers, costs, risk))
        )

    def _policy_on(self, tree: Sequence[Level]) -> MultistagePolicy:
        if has_listed_scenarios(self._graph):
            return MultistagePolicy([], FIRST_STATE_BOUND, tree)
        return replace(self._training.policy(), tree=tree)

    def _with_cuts(self, found: PolicyAssessment, layers: list[Layer]) -> PolicyAssessment:
        """Add the newest cuts to a solved tree. They decide its faintest nodes, unless worse."""
        policy = self._policy_on(found.policy.tree)
        found = replace(found, policy=policy)
        if not policy.costs_to_go or self._context.risk or layers[-1].weights.min() >= _FAINT:
            return found
        levels = [
            level.without(layer.weights < _FAINT)
            for level, layer in zip(policy.tree, layers, strict=True)
        ]
        with suppress(Expired):
            deadline, cost = self._context.run.overtime, found.objective.mean
            other = self._certificate.on_all_paths(replace(policy, tree=levels), deadline)
            if other.objective.mean <= cost + _FAINT * abs(cost) and not other.costs.failures:
                return other
        return found

    def _explain(self, value: float, deadline: Deadline) -> NoReturn:
        """Raise the error for a tree that is infeasible (`value` is +inf) or unbounded (-inf)."""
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
