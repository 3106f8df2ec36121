"""Stochastic dual dynamic programming (Pereira and Pinto, 1991) on one finite set of outcomes."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import UnboundedError, listed
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.infeasibility import StateSeparator
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND
from pyscpb.multistage.tasks import Map, in_turn, solve_outcomes, task_spans
from pyscpb.reformulation.risk.measure import RiskMeasure, outcome_weights

Trials = list[dict[int, Array]]  # for each stage, the trial points by regime
# It yields the work that must be done before it can go on, which nests as deep as there are stages.
_Work = Generator["_Work", None, None]

_SOLVES_AT_ONCE = 8192
# So many stages of a path, on average, draw all outcomes alike, so that rare ones get cuts too.
_EVEN_DRAWS = 1.5
# From so many states on, cuts are scarce, and each path is chosen among several. A path on which
# they are flat has this share of the mean weight.
_MANY_STATES, _CANDIDATES, _FLAT_PATHS = 3, 4, 0.1
LAGRANGIAN_EFFORT = 16  # solves of the relaxation, that take as long as one such cut
_DENSE = 0.5  # the share of a chain's transitions that are possible
_FAR_POINTS = 4  # that are visited at once
_GROWTH, _LARGEST_STATE_BOUND = 16.0, 2.0**34
_CUTS_AT_ONCE = 8  # feasibility cuts
_CUT_OFF = 1e-6
_DEEPEST = 16  # times round a cycle, that the search for a bound on a state may go
_ELSEWHERE = 0.25  # the share of paths that begin anywhere in the range of the opening states


@dataclass(frozen=True)
class Visits:
    """The `paths` of a forward pass as they arrive at a node, and the outcome `drawn` for each."""

    paths: Array
    regimes: Array
    states: Array
    drawn: Array

    def of(self, paths: Array) -> Visits:
        """Return the visits of these paths."""
        rows = np.isin(self.paths, paths)
        return Visits(self.paths[rows], self.regimes[rows], self.states[rows], self.drawn[rows])

    def points(self) -> dict[int, Array]:
        """Return the distinct states, by regime."""
        regimes = np.unique(self.regimes).tolist()
        return {regime: distinct_rows(self.states[self.regimes == regime]) for regime in regimes}


class SDDP:
    """The cuts of a policy graph on one set of outcomes, and the passes that add to them.

    `costs_to_go[n][regime]` bounds the cost from node n on. That of node 0 is the lower bound.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        outcomes: Sequence[Outcomes],
        risk: RiskMeasure | None,
        rng: np.random.Generator,
        run: Map = in_turn,
    ) -> None:
        self.graph, self.outcomes, self._risk = graph, list(outcomes), risk
        self._rng, self._run = rng, run
        self.costs_to_go = [
            [CostToGo.unknown(node.stage.inputs)] * node.transitions.regimes for node in graph.nodes
        ]
        after = CostToGo.unknown(len(graph.nodes[-1].subproblem.states))
        self.costs_to_go.append([after] * (graph.nodes[-1].transitions.leads_to.max() + 1))
        self.state_bound, self.deadline = FIRST_STATE_BOUND, Deadline()
        self.solves = self.changes = 0
        self.keeps_integers = False  # on the forward paths and, by Lagrangian cuts, in the bound
        self.has_valid_cuts = True  # until one is a tangent in a level that the cost is concave in
        self.openings: tuple[Array, Array] | None = (
            None  # a range of them, in which some paths begin
        )
        self._ends = indices(), np.zeros((0, len(graph.opening)))  # of a cycle's last forward pass
        self.rise = 0.0  # the sum, over all trial points, of how far the new cut lay above the old
        self._sharing: dict[tuple[int, int], list[tuple[int, Array]]] = {}

    @property
    def bound(self) -> float:
        """The lower bound on the optimum for these outcomes, or -inf before the first cut."""
        return float(self.costs_to_go[0][0].at(np.zeros((1, 0)))[0])

    @property
    def has_feasibility_cuts(self) -> bool:
        return any(len(each.feasibility) for stage in self.costs_to_go for each in stage)

    def start_from(self, lower: list[list[CostToGo]], solves: int) -> None:
        """Put the units' cuts under those to come. So many `solves` have gone into them."""
        self.solves += solves
        for own, stage in zip(self.costs_to_go, lower, strict=False):
            own[:] = [replace(each, units=low.units) for each, low in zip(own, stage, strict=True)]

    def iterate(self, paths: int, distributions: Sequence[Outcomes] | None = None) -> None:
        """Make one forward pass along so many paths, and one backward pass.

        The paths are drawn from `distributions`, or else from the outcomes that the cuts are for.
        """
        is_wide = self.graph.most_states >= _MANY_STATES
        more = _CANDIDATES if is_wide and self.costs_to_go[0][0].units is None else 1
        visits = self.from_the_start(paths * more, distributions or self.outcomes)
        self.sweep(self.trials_of(self._steepest(visits, paths) if more > 1 else visits))

    def sweep(self, trials: Trials) -> None:
        """Make a backward pass: add a cut at each trial point, from the last stage to the first."""
        pending = [self._sweep([{0: np.zeros((1, 0))}, *trials[1:]])]
        while pending:
            if (first := next(pending[-1], None)) is None:
                pending.pop()
            else:
                pending.append(first)
            if len(pending) > _DEEPEST * (len(self.graph.nodes) + _DEEPEST):  # round a cycle
                raise self._unbounded(len(self.graph.nodes) - 1, indices())

    def trials(self, most: int) -> Trials:
        """Return about `most` trial points of each stage, spread over its old and new cuts."""
        found = []
        for stage in self.costs_to_go[:-1]:
            points = {
                regime: each.active_points()
                for regime, each in enumerate(stage)
                if len(each.points)
            }
            share = min(most / max(sum(map(len, points.values())), 1), 1.0)
            found.append(
                {
                    regime: own[
                        np.linspace(0, len(own) - 1, math.ceil(share * len(own))).astype(int)
                    ]
                    for regime, own in points.items()
                }
            )
        return found

    def solve_on(self, outcomes: Sequence[Outcomes]) -> None:
        """Make later cuts from these outcomes, which stand for the same large samples."""
        self.outcomes = list(outcomes)
        self._sharing.clear()

    def guard(self, number: int, noise: Array) -> None:
        """Require node `number` to be feasible for these rows of noise too."""
        self.outcomes[number] = self.outcomes[number].with_guards(noise)
        self._sharing.clear()

    def forward(
        self, distributions: Sequence[Outcomes], regimes: Array, states: Array, first: int = 0
    ) -> dict[int, Visits]:
        """Follow the cuts from these regimes and states of node `first`. Return where they lead."""
        visits, paths = {}, np.arange(len(regimes))
        even = min(_EVEN_DRAWS / len(self.graph.nodes), 0.5)
        for number, outcomes in list(enumerate(distributions))[first:]:
            # Every cell of a grid gets cuts anyway, and its far ones would swamp the shortfall.
            share = 0.0 if outcomes.node.transitions.is_grid else even
            drawn = outcomes.drawn(regimes, self._evenly(regimes), share)
            visits[number] = Visits(paths, regimes, states, drawn)
            if self.graph.is_final(number):
                break
            answers = self._solve(number, outcomes, states, drawn, for_cuts=False)
            is_feasible = np.isfinite(answers[:, 0])
            paths, regimes = paths[is_feasible], outcomes.leads_to[drawn][is_feasible]
            states = answers[is_feasible, 2 + states.shape[1] :]
            if not len(paths):
                break
        else:
            self._ends = regimes, states
        return visits

    def from_the_start(self, paths: int, distributions: Sequence[Outcomes]) -> dict[int, Visits]:
        """Make a forward pass along so many paths.

        In a cycle, a path goes on from the end of an earlier one, with the discount as its chance.
        """
        graph, rng = self.graph, self._rng
        root = graph.nodes[0].transitions.leads_to[0] * graph.first
        regimes, states = np.full(paths, root), np.tile(graph.opening, (paths, 1))
        if len(self._ends[0]):
            rows = 1 + np.flatnonzero(rng.random(paths - 1) < graph.nodes[-1].discount)
            earlier = rng.permutation(len(self._ends[0]))[rows % len(self._ends[0])]
            regimes[rows], states[rows] = (each[earlier] for each in self._ends)
        if self.openings is not None:
            rows = np.flatnonzero(rng.random(paths) < _ELSEWHERE / (1 + graph.is_cyclic))
            states[rows] = rng.uniform(*self.openings, states[rows].shape)
        return self.forward(distributions, regimes, states, graph.first)

    def _evenly(self, regimes: Array) -> Array:
        """Return a uniform number for each path. Those of one regime are evenly spaced."""
        order, counts = np.lexsort((self._rng.random(len(regimes)), regimes)), np.bincount(regimes)
        ranks = order.argsort() - (counts.cumsum() - counts)[regimes]
        return (ranks + self._rng.random(len(counts))[regimes]) / counts[regimes]

    def _steepest(self, visits: dict[int, Visits], count: int) -> dict[int, Visits]:
        """Keep so many of the paths, each by a chance in proportion to the cuts' slopes on it.

        The cost to go bends most where it is steep, as in a drought, and needs most cuts there.
        """
        steepness = np.zeros(len(visits[self.graph.first].paths))
        for number, each in visits.items():
            spread = each.states.std(axis=0)
            for regime in np.unique(each.regimes).tolist():
                rows = each.regimes == regime
                slopes = self.costs_to_go[number][regime].slopes_at(each.states[rows])
                steepness[each.paths[rows]] += np.linalg.norm(slopes * spread, axis=1)
        weights = steepness + _FLAT_PATHS * steepness.mean() + _CUT_OFF
        kept = self._rng.choice(len(weights), count, replace=False, p=weights / weights.sum())
        return {number: each.of(kept) for number, each in visits.items()}

    def trials_of(self, visits: dict[int, Visits]) -> Trials:
        return [visits[k].points() if k in visits else {} for k in range(len(self.graph.nodes))]

    def _sweep(self, trials: Trials) -> _Work:
        for number, by_regime in reversed(list(enumerate(trials))):
            for regime, points in self._left_by_common_cuts(number, by_regime).items():
                size = max(_SOLVES_AT_ONCE // len(self.outcomes[number].after(regime)[0]), 1)
                for first in range(0, len(points), size):
                    yield self._backward(number, regime, points[first : first + size])

    def _left_by_common_cuts(self, number: int, by_regime: dict[int, Array]) -> dict[int, Array]:
        """Where most branches can follow any regime, make all regimes' cuts from the same solves.

        Return the points at which some answer was not sure, which need a regime's own pass.
        """
        outcomes, later = self.outcomes[number], self.costs_to_go[self.graph.nodes[number].child]
        chances, count = outcomes.node.transitions.chances, len(outcomes.features)
        is_open = not self.graph.is_final(number) and not all(each.is_bounded for each in later)
        is_dense = len(by_regime) > 1 and chances.nnz >= _DENSE * math.prod(chances.shape)
        if is_open or not (is_dense or (by_regime and outcomes.node.transitions.is_grid)):
            return by_regime
        regimes = np.repeat(list(by_regime), list(map(len, by_regime.values())))
        points, place = np.unique(np.vstack(list(by_regime.values())), axis=0, return_inverse=True)
        parts = np.array_split(points, math.ceil(len(points) * count / _SOLVES_AT_ONCE / 8))
        answers = np.vstack(
            [
                self._solve(
                    number,
                    outcomes,
                    part.repeat(count, axis=0),
                    np.tile(np.arange(count), len(part)),
                )
                for part in parts
                if len(part)
            ]
        ).reshape(len(points), count, -1)
        is_sure = (np.isfinite(answers[..., 0]) & (answers[..., 1] == 0)).all(axis=1)
        place, sure_points, sure = place.ravel(), points[is_sure], answers[is_sure]
        for regime, own in enumerate(chances.toarray() if is_sure.any() else ()):
            is_own = np.bincount(place[regimes == regime], minlength=len(points)) > 0
            self._add_cuts_of(
                number,
                regime,
                np.outer(own, outcomes.weights).ravel(),
                sure_points,
                sure,
                is_own[is_sure],
            )
        is_left = ~is_sure[place]
        return {
            k: points[place[is_left & (regimes == k)]] for k in np.unique(regimes[is_left]).tolist()
        }

    def _backward(self, number: int, regime: int, points: Array) -> _Work:
        """Add a cut at each point. The later stages are refined until their answers bound it."""
        outcomes, child = self.outcomes[number], self.graph.nodes[number].child
        is_last = self.graph.is_final(number)
        chosen, inputs = outcomes.after(regime)[0], points.shape[1]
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
                self._cut_off(number, regime, points, chosen, fails)
                points, answers = points[~fails.any(axis=1)], answers[~fails.any(axis=1)]
            is_open = ~np.array([is_last or each.is_bounded for each in self.costs_to_go[child]])
            is_unsure = (answers[..., 1] > 0) | is_open[leads_to]
            is_sure = ~is_unsure.any(axis=1)
            self._add_cuts(number, regime, points[is_sure], answers[is_sure])
            if is_sure.all():
                return
            regimes = np.broadcast_to(leads_to, is_unsure.shape)[is_unsure]
            attempts += 1
            yield self._explore(child, regimes, answers[is_unsure][:, 2 + inputs :], attempts)
            points = points[~is_sure]

    def _explore(self, number: int, regimes: Array, states: Array, attempts: int) -> _Work:
        """Add cuts at states that lack good ones, or else widen the artificial state bound."""
        far = {}
        for regime in np.unique(regimes).tolist():
            own = distinct_rows(states[regimes == regime])
            far[regime] = own[self._rng.permutation(len(own))[:_FAR_POINTS]]
        before = list(self.costs_to_go[number])

        def has_changed() -> bool:
            return any(self.costs_to_go[number][regime] is not before[regime] for regime in far)

        for regime, points in far.items():
            yield self._backward(number, regime, points)
        if not has_changed():
            regimes = np.repeat(list(far), list(map(len, far.values())))
            visits = self.forward(self.outcomes, regimes, np.vstack(list(far.values())), number)
            yield self._sweep(self.trials_of(visits))
        if not has_changed() or not attempts % (50 + 20 * states.shape[1]):
            self.state_bound *= _GROWTH
            if self.state_bound > _LARGEST_STATE_BOUND:
                farthest = np.abs(states).max(axis=0)
                raise self._unbounded(number - 1, np.flatnonzero(farthest > farthest.max() / 100))

    def _solve(
        self, number: int, outcomes: Outcomes, states: Array, chosen: Array, for_cuts: bool = True
    ) -> Array:
        """Solve the `chosen` outcomes. For cuts, they come in runs of all the noise of a branch."""
        cuts, large = self.costs_to_go[outcomes.node.child], outcomes.large if for_cuts else None
        together = 1 if large is None else len(outcomes.noise)
        keeps_integers = self.keeps_integers and len(outcomes.node.stage.integers) > 0
        is_lagrangian = keeps_integers and for_cuts
        effort = LAGRANGIAN_EFFORT if is_lagrangian else 1
        spans = task_spans(len(chosen), self.graph.size + cuts[0].size, together)
        tasks = [
            (
                number,
                cuts,
                self.state_bound,
                states[rows],
                outcomes.features[chosen[rows]],
                outcomes.leads_to[chosen[rows]],
                large,
                together,
                is_lagrangian,
                keeps_integers and not for_cuts,
            )
            for rows in spans
        ]
        run = self._run if len(spans) > 1 else in_turn
        answers = np.vstack(list(run(solve_outcomes, self.graph, self.deadline, tasks)))
        self.solves += effort * len(chosen)
        return answers

    def _shared(self, number: int, regime: int) -> list[tuple[int, Array]]:
        """Return the regimes that can share this one's solves, each with its probabilities."""
        if (number, regime) not in self._sharing:
            outcomes = self.outcomes[number]
            chances = outcomes.node.transitions.chances
            common = chances[
                :, chances.indices[chances.indptr[regime] : chances.indptr[regime + 1]]
            ]
            self._sharing[number, regime] = [
                (other, np.outer(common[[other]].toarray(), outcomes.weights).ravel())
                for other in np.flatnonzero(
                    np.diff(common.indptr) == np.diff(chances.indptr)
                ).tolist()
            ]
        return self._sharing[number, regime]

    def _add_cuts(self, number: int, regime: int, points: Array, answers: Array) -> None:
        for other, chances in self._shared(number, regime) if len(points) else ():
            self._add_cuts_of(
                number, other, chances, points, answers, np.full(len(points), other == regime)
            )

    def _add_cuts_of(
        self, number: int, regime: int, chances: Array, points: Array, answers: Array, is_own: Array
    ) -> None:
        """Add a regime's cuts, given its outcomes' chances. It has visited the `is_own` points."""
        values, slopes = answers[..., 0], answers[..., 2 : 2 + points.shape[1]]
        weights, old = (
            outcome_weights(self._risk, values, chances),
            self.costs_to_go[number][regime],
        )
        means = (weights * values).sum(axis=1)
        if number and old.is_bounded and is_own.any():
            self.rise += float((means[is_own] - old.at(points[is_own])).clip(min=0).sum())
        means, slopes, is_valid = self.graph.nodes[number].drift.made_valid(
            points, means, np.einsum("po,pos->ps", weights, slopes)
        )
        new = old.with_cuts(points, means, slopes)
        self.has_valid_cuts &= is_valid
        self.costs_to_go[number][regime] = new
        self.changes += new is not old

    def _cut_off(
        self, number: int, regime: int, points: Array, chosen: Array, fails: Array
    ) -> None:
        """Add the deepest feasibility cut at each failing point that no new cut excludes."""
        outcomes, separators = self.outcomes[number], {}
        known = len(self.costs_to_go[number][regime].feasibility)
        for row in np.flatnonzero(fails.any(axis=1)).tolist():
            cost_to_go = self.costs_to_go[number][regime]
            new = cost_to_go.feasibility[np.arange(known, len(cost_to_go.feasibility))]
            if len(new) == _CUTS_AT_ONCE or (new.values(points[row]) > _CUT_OFF).any():
                continue
            found = []
            for outcome in chosen[fails[row]].tolist():
                if (later := outcomes.leads_to[outcome]) not in separators:
                    separators[later] = StateSeparator(
                        self.graph,
                        number,
                        self.costs_to_go[outcomes.node.child][later],
                        self.deadline,
                    )
                found.append(
                    separators[later].violation(
                        points[row], outcomes.values_at(outcome, points[row])
                    )
                )
            deepest = max(found, key=lambda violation: violation.excess)
            posed = points[[row]], np.zeros(1), deepest.slope[None]
            self.has_valid_cuts &= outcomes.node.drift.made_valid(*posed)[2]
            self.costs_to_go[number][regime] = cost_to_go.with_feasibility_cut(
                deepest.slope, deepest.limit, deepest.reason
            )
            self.changes += 1

    def _unbounded(self, number: int, states: Array) -> UnboundedError:
        graph = self.graph
        passed = graph.passed_on(number)
        far = graph.nodes[number].subproblem.state_columns[states]
        # A running sum stands for variables that are no states themselves.
        if (far >= graph.written.columns).any():
            far = np.union1d(
                far[far < graph.written.columns],
                np.setdiff1d(passed, graph.nodes[number].subproblem.state_columns),
            )
        names = [graph.column_names[k] for k in far]
        return UnboundedError(
            f"The objective improves without limit from {graph.when(number)} on"
            + (f", as {listed(names)} grow in size" if names else "")
            + ". Add the bound or the row that is missing. A random price may reach a value at "
            "which buying and selling the same thing makes money."
        )


def distinct_rows(states: Array) -> Array:
    return np.array(list({row.tobytes(): row for row in states}.values()))
