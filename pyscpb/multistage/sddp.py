"""Stochastic dual dynamic programming (Pereira and Pinto, 1991) on one finite set of outcomes."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices, power_below
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import UnboundedError, listed
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.infeasibility import StateSeparator
from pyscpb.multistage.outcomes import Outcomes
from pyscpb.multistage.risk import NestedCVaR, adjusted
from pyscpb.multistage.stage_solver import FIRST_REACH, solver_of

Trials = list[dict[int, Array]]  # for each stage, incoming states by the node that they are at
Map = Callable[[Callable[..., Any], PolicyGraph, Deadline, list[tuple[Any, ...]]], Iterable[Any]]
# It yields the work that must be done before it can go on, which nests as deep as there are stages.
_Work = Generator["_Work", None, None]

_SOLVES_AT_ONCE = 8192
_TASK_WORK = 40_000  # in the units of `Stage.size`; a smaller task is not worth a thread
_MOST_TASKS = 16
# So many stages of a path, on average, draw all outcomes alike, so that rare ones get cuts too.
_EVEN_DRAWS = 1.5
_FAR_POINTS = 4  # that are visited at once
_GROWTH, _LARGEST_REACH = 16.0, 2.0**34
_CUTS_AT_ONCE = 8  # feasibility cuts
_CUT_OFF = 1e-6


def in_turn(
    task: Callable[..., Any],
    problem: PolicyGraph,
    deadline: Deadline,
    arguments: list[tuple[Any, ...]],
) -> list[Any]:
    return [task(problem, deadline, *each) for each in arguments]


def solve_outcomes(
    problem: PolicyGraph,
    deadline: Deadline,
    number: int,
    futures: Sequence[CostToGo],
    reach: float,
    states: Array,
    features: Array,
    nodes: Array,
) -> Array:
    """Return each solve's value, whether the reach held it, its slopes and its new states."""
    step, inputs = problem.steps[number], states.shape[1]
    answers = np.empty((len(states), 2 + inputs + len(step.piece.states)))
    for node in np.unique(nodes).tolist() if len(futures) > 1 else [0]:
        rows = np.flatnonzero(nodes == node)
        found = solver_of(step).solve(
            futures[node], states[rows], features[rows], reach, True, deadline
        )
        outgoing = found.variables[:, step.piece.states]
        answers[rows] = np.column_stack([found.values, found.is_held, found.slopes, outgoing])
    return answers


class SDDP:
    """`futures[s][node]` bounds the cost from stage s on. That of stage 0 is the lower bound."""

    def __init__(
        self,
        problem: PolicyGraph,
        outcomes: Sequence[Outcomes],
        risk: NestedCVaR | None,
        rng: np.random.Generator,
        run: Map = in_turn,
    ) -> None:
        self.problem, self.outcomes, self._risk = problem, list(outcomes), risk
        self._rng, self._run = rng, run
        self.futures = [
            [CostToGo.unknown(step.stage.inputs)] * step.branching.nodes for step in problem.steps
        ]
        self.futures.append([CostToGo.unknown(0)])
        self.reach, self.deadline = FIRST_REACH, Deadline()
        self.solves = self.changes = 0
        self.rise = 0.0  # the sum, over all trial points, of how far the new cut lay above the old
        self._sharing: dict[tuple[int, int], list[tuple[int, Array]]] = {}

    @property
    def bound(self) -> float:
        return float(self.futures[0][0].at(np.zeros((1, 0)))[0])

    @property
    def has_feasibility_cuts(self) -> bool:
        return any(len(each.feasibility) for stage in self.futures for each in stage)

    def iterate(self, paths: int, laws: Sequence[Outcomes] | None = None) -> None:
        """Add cuts along so many paths, which are drawn from `laws` or from the own outcomes."""
        start = np.zeros(paths, dtype=int), np.zeros((paths, 0))
        self.sweep(self._forward(0, *start, laws or self.outcomes))

    def sweep(self, trials: Trials) -> None:
        """Add a cut at each of these states, from the last stage to the first."""
        pending = [self._sweep([{0: np.zeros((1, 0))}, *trials[1:]])]
        while pending:
            if (first := next(pending[-1], None)) is None:
                pending.pop()
            else:
                pending.append(first)

    def trials(self, most: int) -> Trials:
        """Return at most so many of each stage's states at which its cuts count, old and new."""
        found = []
        for stage in self.futures[:-1]:
            points = {
                node: each.telling_points() for node, each in enumerate(stage) if len(each.points)
            }
            share = min(most / max(sum(map(len, points.values())), 1), 1.0)
            found.append(
                {
                    node: own[np.linspace(0, len(own) - 1, math.ceil(share * len(own))).astype(int)]
                    for node, own in points.items()
                }
            )
        return found

    def guard(self, number: int, noise: Array) -> None:
        self.outcomes[number] = self.outcomes[number].with_guards(noise)
        self._sharing.clear()

    def _forward(self, first: int, nodes: Array, states: Array, laws: Sequence[Outcomes]) -> Trials:
        trials: Trials = [{} for _ in self.problem.steps]
        even = min(_EVEN_DRAWS / len(trials), 0.5)
        for number in range(first, len(trials)):
            drawn = np.empty(len(nodes), dtype=int)
            for node in np.unique(nodes).tolist():
                rows, (chosen, chances) = nodes == node, laws[number].after(node)
                trials[number][node] = distinct_rows(states[rows])
                evenly = (self._rng.permutation(rows.sum()) + self._rng.random()) / rows.sum()
                ends = (
                    (1 - even) * chances + even * (chances > 0) / np.count_nonzero(chances)
                ).cumsum()
                drawn[rows] = chosen[ends[:-1].searchsorted(evenly * ends[-1], "right")]
            if number + 1 == len(trials) or not len(nodes):
                break
            answers = self._solve(number, laws[number], states, drawn)
            is_feasible = np.isfinite(answers[:, 0])
            nodes = laws[number].leads_to[drawn][is_feasible]
            states = answers[is_feasible, 2 + states.shape[1] :]
        return trials

    def _sweep(self, trials: Trials) -> _Work:
        for number, by_node in reversed(list(enumerate(trials))):
            for node, points in by_node.items():
                size = max(_SOLVES_AT_ONCE // len(self.outcomes[number].after(node)[0]), 1)
                for first in range(0, len(points), size):
                    yield self._backward(number, node, points[first : first + size])

    def _backward(self, number: int, node: int, points: Array) -> _Work:
        """Add a cut at each point. The later stages are refined until their answers bound it."""
        outcomes, is_last = self.outcomes[number], number + 1 == len(self.problem.steps)
        chosen, inputs = outcomes.after(node)[0], points.shape[1]
        leads_to, attempts = outcomes.leads_to[chosen], 0
        while len(points):
            # Every other point takes the outcomes backwards, so that each solve is near the last.
            order = np.tile(np.arange(len(chosen)), (len(points), 1))
            order[1::2] = order[1::2, ::-1]
            answers = self._solve(
                number, outcomes, np.repeat(points, len(chosen), axis=0), chosen[order.ravel()]
            )
            answers = answers.reshape(len(points), len(chosen), -1)
            answers[1::2] = answers[1::2, ::-1].copy()
            if (answers[..., 0] == -np.inf).any():
                raise self._unbounded(number, indices())
            if (fails := answers[..., 0] == np.inf).any():
                self._cut_off(number, node, points, chosen, fails)
                points, answers = points[~fails.any(axis=1)], answers[~fails.any(axis=1)]
            is_open = ~np.array([is_last or each.is_bounded for each in self.futures[number + 1]])
            is_unsure = (answers[..., 1] > 0) | is_open[leads_to]
            is_sure = ~is_unsure.any(axis=1)
            self._add_cuts(number, node, points[is_sure], answers[is_sure])
            if is_sure.all():
                return
            nodes = np.broadcast_to(leads_to, is_unsure.shape)[is_unsure]
            attempts += 1
            yield self._explore(number + 1, nodes, answers[is_unsure][:, 2 + inputs :], attempts)
            points = points[~is_sure]

    def _explore(self, number: int, nodes: Array, states: Array, attempts: int) -> _Work:
        """Refine a stage at states that it has no good cuts for, or widen the reach if it has."""
        far = {}
        for node in np.unique(nodes).tolist():
            own = distinct_rows(states[nodes == node])
            far[node] = own[self._rng.permutation(len(own))[:_FAR_POINTS]]
        before = list(self.futures[number])

        def has_changed() -> bool:
            return any(self.futures[number][node] is not before[node] for node in far)

        for node, points in far.items():
            yield self._backward(number, node, points)
        if not has_changed():
            nodes = np.repeat(list(far), list(map(len, far.values())))
            yield self._sweep(
                self._forward(number, nodes, np.vstack(list(far.values())), self.outcomes)
            )
        if not has_changed() or not attempts % (50 + 20 * states.shape[1]):
            self.reach *= _GROWTH
            if self.reach > _LARGEST_REACH:
                farthest = np.abs(states).max(axis=0)
                raise self._unbounded(number - 1, np.flatnonzero(farthest > farthest.max() / 100))

    def _solve(self, number: int, outcomes: Outcomes, states: Array, chosen: Array) -> Array:
        shares = len(chosen) * self.problem.size / _TASK_WORK
        count = min(
            2 if 2 <= shares < 16 else power_below(max(shares / 4, 1)), _MOST_TASKS, len(chosen)
        )
        ends = [len(chosen) * k // count for k in range(count + 1)]
        tasks = [
            (
                number,
                self.futures[number + 1],
                self.reach,
                states[a:b],
                outcomes.features[chosen[a:b]],
                outcomes.leads_to[chosen[a:b]],
            )
            for a, b in pairwise(ends)
        ]
        run = self._run if count > 1 else in_turn
        answers = np.vstack(list(run(solve_outcomes, self.problem, self.deadline, tasks)))
        self.solves += len(chosen)
        return answers

    def _shared(self, number: int, node: int) -> list[tuple[int, Array]]:
        """Return the nodes that can share this one's solves, each with its chances of them."""
        if (number, node) not in self._sharing:
            outcomes = self.outcomes[number]
            chances = outcomes.step.branching.chances
            common = chances[:, chances.indices[chances.indptr[node] : chances.indptr[node + 1]]]
            self._sharing[number, node] = [
                (other, np.outer(common[[other]].toarray(), outcomes.weights).ravel())
                for other in np.flatnonzero(
                    np.diff(common.indptr) == np.diff(chances.indptr)
                ).tolist()
            ]
        return self._sharing[number, node]

    def _add_cuts(self, number: int, node: int, points: Array, answers: Array) -> None:
        values, slopes = answers[..., 0], answers[..., 2 : 2 + points.shape[1]]
        for other, chances in self._shared(number, node) if len(points) else ():
            weights, old = adjusted(self._risk, chances, values), self.futures[number][other]
            means = (weights * values).sum(axis=1)
            if other == node and old.is_bounded and number:
                self.rise += float((means - old.at(points)).clip(min=0).sum())
            self.futures[number][other] = old.with_cuts(
                points, means, np.einsum("po,pos->ps", weights, slopes)
            )
            self.changes += self.futures[number][other] is not old

    def _cut_off(self, number: int, node: int, points: Array, chosen: Array, fails: Array) -> None:
        """Add the deepest feasibility cut at each failing point that no new cut excludes."""
        outcomes, separators = self.outcomes[number], {}
        known = len(self.futures[number][node].feasibility)
        for row in np.flatnonzero(fails.any(axis=1)).tolist():
            future = self.futures[number][node]
            new = future.feasibility[np.arange(known, len(future.feasibility))]
            if len(new) == _CUTS_AT_ONCE or (new.values(points[row]) > _CUT_OFF).any():
                continue
            found = []
            for outcome in chosen[fails[row]].tolist():
                if (later := outcomes.leads_to[outcome]) not in separators:
                    separators[later] = StateSeparator(
                        self.problem, number, self.futures[number + 1][later], self.deadline
                    )
                found.append(separators[later].violation(points[row], outcomes.values[outcome]))
            deepest = max(found, key=lambda violation: violation.excess)
            self.futures[number][node] = future.with_feasibility_cut(
                deepest.slope, deepest.limit, deepest.reason
            )
            self.changes += 1

    def _unbounded(self, number: int, states: Array) -> UnboundedError:
        problem = self.problem
        passed = problem.passed_on(number)
        far = problem.steps[number].piece.state_columns[states]
        # A running sum stands for variables that are no states themselves.
        if (far >= problem.written.columns).any():
            far = np.union1d(
                far[far < problem.written.columns],
                np.setdiff1d(passed, problem.steps[number].piece.state_columns),
            )
        names = [problem.column_names[k] for k in far]
        return UnboundedError(
            f"The objective improves without limit from {problem.when(number)} on"
            + (f", as {listed(names)} grow in size" if names else "")
            + ". Add the bound or the row that is missing. A random price may reach a value at "
            "which buying and selling the same thing makes money."
        )


def distinct_rows(states: Array) -> Array:
    return np.array(list({row.tobytes(): row for row in states}.values()))
