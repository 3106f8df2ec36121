"""A policy's decisions in operation: from the first period on, or from metered states."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, ModelError, listed, warn
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.evaluation import failure_reason
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy, branches_of
from pyscpb.multistage.simulation import Position, Walk, walk
from pyscpb.multistage.tail import Definitions, Tail

_BEYOND = 1e-5  # a bound, in scaled units, from which a state gets a warning


class Operator:
    """Follows one policy, call after call. It keeps the last call's decisions."""

    def __init__(self, graph: PolicyGraph, policy: MultistagePolicy) -> None:
        self.graph, self.policy = graph, policy
        self._tails: dict[int, Tail] = {}
        self._last: tuple[Array, Walk, int] | None = None

    def decide(self, observed: Array, metered: Array) -> dict[str, float]:
        """Return by name the variables that the values determine. NaN marks what is not given."""
        graph = self.graph
        path = np.where(np.isnan(observed), graph.timing.constants, observed)
        if np.isnan(metered).all():
            plan = self._from_the_start(path, self._stages_seen(path, observed, 0))
        else:
            plan = self._from_metered(path, observed, metered)
        plan[[each.column for each in graph.horizon.initial]] = np.nan
        values, variables = (plan * graph.units + 0.0).tolist(), graph.problem.second_labels.own
        return {each.name: x for each, x in zip(variables, values, strict=False) if x == x}

    def _stages_seen(self, path: Array, observed: Array, since: int) -> int:
        """Return how many nodes can be decided, given the values after the epoch `since`."""
        graph, epochs = self.graph, self.graph.timing.values
        is_missing = self._is_missing(path) & (epochs > since)
        first = epochs[is_missing].min(initial=2 * len(graph.horizon.periods))
        if len(early := np.flatnonzero(~np.isnan(observed) & (epochs >= first))):
            missing = [
                graph.sampler.names[k] for k in np.flatnonzero(is_missing & (epochs == first))
            ]
            raise ModelError(
                f"observed gives {graph.sampler.names[early[0]]}, but not {listed(missing)} of "
                f"{graph.horizon.period_at(first)}. Give every value from the "
                f"{'period after the state' if since else 'first period'} to the latest."
            )
        return sum(node.epoch < first for node in graph.nodes)

    def _is_missing(self, path: Array) -> Array:
        return np.isnan(path) & ~self.graph.is_label & self.graph.is_needed

    def _from_the_start(self, path: Array, stages: int) -> Array:
        """Return the whole model's columns. Those of the last call stand if its values do."""
        start, plan = None, np.full(len(self.graph.units), np.nan)
        if self._last is not None and not self.policy.tree:
            earlier, found, done = self._last
            is_seen = self.graph.timing.values <= self.graph.nodes[done - 1].epoch
            if done <= stages and np.array_equal(earlier[is_seen], path[is_seen], equal_nan=True):
                if done == stages:
                    return found.variables[0].copy()
                start, plan = found.end, found.variables[0]
        found = self._walked(path, stages, start)
        found.variables[0] = np.where(np.isnan(found.variables[0]), plan, found.variables[0])
        self._last = path.copy(), found, stages
        return found.variables[0].copy()

    def _walked(self, path: Array, stages: int, start: Position | None) -> Walk:
        graph = self.graph
        # A value that enters nowhere may be left out.
        path = np.where(np.isnan(path) & ~graph.is_needed & ~graph.is_label, 0.0, path)
        found = walk(graph, self.policy, path[None], NEVER, stages=stages, start=start)
        if found.failures:
            reason = failure_reason(graph, self.policy, found.failures[0])
            raise InfeasibleError(f"No decision fits what was observed: {reason}.")
        return found

    def _from_metered(self, path: Array, observed: Array, metered: Array) -> Array:
        """Return the metered variables, and those that are decided after the latest of them."""
        graph, policy, given = self.graph, self.policy, np.flatnonzero(~np.isnan(metered))
        if not policy.costs_to_go:
            raise ModelError(
                "This policy decides only on its list of scenarios, so it takes no state."
            )
        epoch = int(graph.horizon.epochs[given].max())
        if epoch not in self._tails:
            self._tails[epoch] = Tail.after(graph, epoch)
        tail, stages = self._tails[epoch], self._stages_seen(path, observed, epoch)
        plan, regime = self._past(path, tail)
        definitions = Definitions(graph, path)
        needed = _handed_on(graph, tail, definitions)
        _refuse_idle(graph, plan * graph.units, metered, needed)
        plan[given] = metered[given] / graph.units[given]
        definitions.complete(plan[None], given)
        memory = graph.memory_on(path, epoch)[None]
        # The cuts of a stage that has nothing left to decide are of no account.
        has_choice = bool(
            (graph.horizon.epochs[tail.own[tail.own < graph.written.columns]] > epoch).any()
        )
        if not has_choice:
            plan[graph.level_columns] = np.nan_to_num(plan[graph.level_columns])
            policy = replace(
                policy,
                costs_to_go=[[CostToGo.unknown(len(tail.node.subproblem.states))]]
                * (len(graph.nodes) + 1),
                grid=None,
            )
        self._require_known(tail, needed, plan, path, memory, regime, has_choice, stages)
        regimes = policy.regimes(tail.number, np.array([max(regime, 0)]), np.nan_to_num(memory))
        states = self._rest_of_stage(
            policy, tail, plan, np.nan_to_num(path, nan=1.0), regimes * has_choice
        )
        is_shown = np.append(graph.horizon.epochs > epoch, np.zeros(len(plan), dtype=bool))[
            : len(plan)
        ]
        is_shown[given] = True
        if stages > tail.number + 1:
            start = Position(tail.number + 1, np.array([regime]), states, memory)
            later = self._walked(path, stages, start).variables[0]
            plan = np.where(np.isnan(later), plan, later)
        elif not has_choice and stages < len(graph.nodes) and (~np.isnan(observed)).any():
            due = np.flatnonzero(graph.timing.values == graph.nodes[stages].epoch)
            names = listed([graph.sampler.names[k] for k in due])
            warn(
                f"No decision follows this state until {names} is observed. "
                "A list counts from the first period, so give later values by name."
            )
        return np.where(is_shown, plan, np.nan)

    def _past(self, path: Array, tail: Tail) -> tuple[Array, int]:
        """Return what is known of the columns up to a tail, and the chains' regime, or else -1."""
        graph, node, whole = self.graph, tail.node, self.graph.whole
        if not (self._is_missing(path) & (graph.timing.values <= node.epoch)).any():
            with suppress(InfeasibleError):  # what really happened may have been feasible
                plan = self._from_the_start(path, tail.number + 1)
                assert self._last is not None
                return plan, int(self._last[1].end.regimes[0])
        is_fixed = (
            (whole.lower.base == whole.upper.base) & ~whole.lower.random & ~whole.upper.random
        )
        plan, transitions = np.where(is_fixed, whole.lower.base, np.nan), node.transitions
        if len(transitions.leads_to) > 1 and self._is_missing(path)[transitions.places].any():
            return plan, -1
        branch = branches_of(graph, tail.number, np.array([-1]), path[None, transitions.places])
        return plan, int(transitions.leads_to[branch[0]])

    def _require_known(
        self,
        tail: Tail,
        needed: Array,
        plan: Array,
        path: Array,
        memory: Array,
        regime: int,
        has_choice: bool,
        stages: int,
    ) -> None:
        """Refuse to go on without a variable or an earlier value that the later periods use."""
        graph, node = self.graph, tail.node
        if len(missing := np.flatnonzero(needed & np.isnan(plan))):
            names = listed([graph.column_names[k] for k in missing])
            raise ModelError(f"state lacks {names}, which a later period uses. Give it too.")
        is_used = np.zeros(len(path), dtype=bool)
        features = graph.nodes[tail.number].subproblem.features[node.subproblem.features]
        is_used[graph.timing.origins[features].indices] = True
        is_used[node.transitions.places] |= has_choice and regime < 0
        for move in graph.memory.moves:
            is_latest = np.isnan(memory[0, move.series]) & (
                graph.timing.values[move.step.places] == node.epoch
            )
            is_used[move.step.places] |= is_latest & has_choice
        for later in graph.nodes[tail.number + 1 : stages]:
            is_used[later.reads] = True
        if np.isnan(plan[tail.inputs]).any() and not (is_used & self._is_missing(path)).any():
            is_used = graph.timing.values <= node.epoch  # a running sum holds an earlier value
        if len(missing := np.flatnonzero(is_used & self._is_missing(path))):
            names = listed([graph.sampler.names[k] for k in missing[::-1]])
            raise ModelError(f"observed lacks {names}, which a later decision depends on.")

    def _rest_of_stage(
        self, policy: MultistagePolicy, tail: Tail, plan: Array, path: Array, regimes: Array
    ) -> Array:
        """Put the tail's checked decisions into the plan, and return its outgoing states."""
        node = tail.node
        found = tail.solve(policy, regimes, plan[None], path[None], is_whole=True)
        if not np.isfinite(found.values[0]):
            _refuse(self.graph, tail)
        posed = regimes, plan[None, tail.inputs], node.features_of(path[None, node.reads])
        variables, again = policy.checked(node, *posed, found.variables[:, :-1], NEVER)
        if again and not np.isfinite(again[0].value):
            _refuse(self.graph, tail)
        plan[tail.own] = variables[0, : len(tail.own)]
        return variables[:, node.subproblem.states]


def warn_of_bounds(graph: PolicyGraph, given: Array) -> None:
    """Warn of a state beyond its variable's bounds. NaN marks the variables that are not given."""
    whole, count = graph.written, len(given)
    scaled = given / graph.units[:count]
    for sign, side in ((-1, whole.lower), (1, whole.upper)):
        bounds, is_certain = side.base[:count], ~side.random[:count]
        for k in np.flatnonzero(is_certain & (sign * (scaled - bounds) > _BEYOND))[:1]:
            warn(
                f"state gives {graph.column_names[k]} = {given[k]:g}, which is beyond its bound of "
                f"{bounds[k] * graph.units[k]:g}. It is taken as given."
            )


def _handed_on(graph: PolicyGraph, tail: Tail, definitions: Definitions) -> Array:
    """Mark the user's variables that a tail and the later stages depend on."""
    depends = np.isin(np.arange(len(graph.units)), tail.inputs)
    definitions.pass_back(np.zeros((0, len(depends))), depends)
    depends[graph.written.columns :] = False
    return depends


def _refuse_idle(graph: PolicyGraph, planned: Array, metered: Array, needed: Array) -> None:
    """Refuse a metered value that would change nothing, where the policy's own state stands in."""
    count = len(metered)
    differs = ~np.isnan(metered) & ~np.isclose(metered, planned[:count], rtol=1e-6, atol=1e-9)
    idle, lacking = differs & ~needed[:count], needed[:count] & np.isnan(metered)
    if idle.any() and (lacking & ~np.isnan(planned[:count])).any():
        names = listed([graph.column_names[k] for k in np.flatnonzero(lacking)])
        raise ModelError(
            f"state gives {graph.column_names[idle.argmax()]}, which is not handed on, so it would "
            f"change nothing. Give {names}."
        )


def _refuse(graph: PolicyGraph, tail: Tail) -> NoReturn:
    raise InfeasibleError(
        f"No decision fits this state of {graph.when(tail.number)}: a row of that stage, or of a "
        "later one, cannot hold from there."
    )
