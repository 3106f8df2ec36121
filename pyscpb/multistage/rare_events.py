"""The search for the rare events that matter to a multistage policy.

The pilot runs on each node's cost plus its cost-to-go, at a few states that the policy visits. It
runs again at the states that the previous node's events lead to, since an outage may be harmless
unless it follows another. The events are returned on the cube of a whole path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import SolverError
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.simulation import Walk, figures_of, walk
from pyscpb.multistage.stage_solver import StageSolutions
from pyscpb.multistage.tasks import Map, in_turn, task_spans
from pyscpb.recourse.rare_events.axes import RAREST, SELDOM_DRAWN, Axes, axes_of
from pyscpb.recourse.rare_events.pilot import INFEASIBLE, OUTLIER, PilotCosts, Probe
from pyscpb.recourse.rare_events.search import NEGLIGIBLE, EventsFound, find_rare_events
from pyscpb.solvers.oracle import Failure
from pyscpb.uncertainty.proposal import Proposal, RareEvent, Tilt
from pyscpb.uncertainty.sources import Source
from pyscpb.uncertainty.survey import Survey

_PATHS = 3  # whose states each node is probed at
_AFTER_EVENTS = 4  # states that rare events lead to, at which the next node is probed too
# Events that add less than the first share of the target to the mean cost are not drawn. Those that
# add more than the second change the policy, and what follows them is searched too.
_SLIGHT, HEAVY = 0.1, 5.0
_WITH_STRATA = 4096  # draws, among which some lie in a stratum
_ORDINARY = 16  # draws that show the usual size and spread of a node's figures
_ROUNDING = 1e-7  # relative; the least spread of a figure that does not vary


@dataclass(frozen=True)
class _Visits:
    """Some paths as they arrive at a node: the row of each in a `Walk`, and its states there."""

    rows: Array
    states: Array
    branches: Array
    memory: Array


@dataclass(frozen=True)
class PathEvents:
    """What a search has found, and what its events add to the mean cost.

    Attributes:
        found: The events that are worth drawing.
        weights: For each of those, about how much it adds.
        left_out: A bound on what the events add that are too slight to draw. An interval is to be
            wider by that.
    """

    found: EventsFound
    weights: list[float]
    left_out: float


def find_path_events(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    indicators: Indicators,
    seed: Seed,
    deadline: Deadline,
    surveys: dict[Source, Survey],
    target: float = 0.0,
    run: Map = in_turn,
) -> PathEvents:
    """Find the rare events that matter to a policy's cost, or to the means of the `indicators`.

    `surveys` keeps those of the samplers between searches. `target` is the absolute gap that is
    sought, beside which an event may be slight.
    """
    rng = generator(seed)
    paths = walk(graph, policy, graph.sampler.draw(rng, _PATHS), deadline)
    search = _PathSearch(graph, policy, indicators, paths, deadline, target / len(graph.nodes), run)
    after_events: list[_Visits] = []
    for number in range(1, len(graph.nodes)):
        deadline.check()
        visits = [
            each for each in (search.ordinary_visits(number), *after_events) if len(each.rows)
        ]
        axes = axes_of(graph.nodes[number].noise.sampler, surveys)
        after_events = search.at_node(number, axes, visits, seed)
    found = EventsFound(search.events, unfinished=search.unfinished, draws=search.draws)
    return PathEvents(found, search.weights, search.left_out)


class _PathSearch:
    """The events found so far, node by node. `target` is each node's share of the gap."""

    def __init__(
        self,
        graph: PolicyGraph,
        policy: MultistagePolicy,
        indicators: Indicators,
        paths: Walk,
        deadline: Deadline,
        target: float,
        run: Map,
    ) -> None:
        self._graph, self._policy, self._indicators, self._paths = graph, policy, indicators, paths
        self._deadline, self._target, self._run = deadline, target, run
        self._memory = np.tile(graph.memory.opening, (len(paths.paths), 1))  # before the next node
        self.events: list[RareEvent] = []
        self.weights: list[float] = []
        self.unfinished, self.left_out, self.draws = False, 0.0, math.inf

    def ordinary_visits(self, number: int) -> _Visits:
        """Return how the sampled paths arrive at a node, as far as they get there."""
        paths = self._paths
        rows = np.flatnonzero(np.isfinite(paths.costs[:, number - 1]))
        states = paths.variables[np.ix_(rows, self._graph.incoming(number))]
        return _Visits(rows, states, paths.branches[rows, number], self._memory[rows])

    def at_node(self, number: int, axes: Axes, visits: list[_Visits], seed: Seed) -> list[_Visits]:
        """Search a node at these visits. Return the visits to its child that its events lead to."""
        graph, rng = self._graph, generator((*seed, number))
        of_costs = [
            _NodeProbe(graph, self._policy, number, each, self._deadline, self._run)
            for each in visits
        ]
        probes = [(probe, self._target) for probe in of_costs]
        if len(self._indicators):
            probes += [(_FigureProbe(each, self._figures_at(each), rng), 0.0) for each in of_costs]
        in_noise = in_branches = Proposal()
        spread = 0.0  # of the cost at the ordinary visits
        for count, (probe, target) in enumerate(probes):
            found = find_rare_events(
                probe, axes, None, (*seed, number, count), partial(_same, target)
            )
            spread = found.spread if not count else spread
            weight = found.spread * sum(event.importance for event in found.events)
            if weight <= _SLIGHT * target:
                self.left_out += weight
            else:
                in_noise = in_noise.with_events(found.events)
            in_branches = in_branches.with_events(list(_rare_branches(probe, rng)))
            self.unfinished |= found.unfinished
            self.draws = min(self.draws, found.draws)
        node = graph.nodes[number]
        self._memory = node.memory_after(self._paths.paths[:, node.reads], self._memory)
        first = graph.cube_starts[number]
        self.events += [each.moved(first) for each in in_branches.events]
        self.events += [each.moved(first + 1) for each in in_noise.events]
        weights = [spread * each.importance for each in (*in_branches.events, *in_noise.events)]
        self.weights += weights
        if not in_noise or graph.is_final(number) or sum(weights) <= HEAVY * self._target:
            return []
        return [self._visits_after(of_costs[0], in_noise, rng)]

    def _visits_after(
        self, probe: _NodeProbe, events: Proposal, rng: np.random.Generator
    ) -> _Visits:
        """Return the states that the node's most important events lead to from its first visit."""
        node, sampler = probe.node, probe.sampler
        cube = rng.random((_AFTER_EVENTS, sampler.dimensions))
        important = sorted(events.events, key=lambda event: -event.importance)
        for row in range(_AFTER_EVENTS):
            for tilt in important[row % len(important)].tilts:
                tilt.move(cube[row : row + 1])
        noise = sampler.at(cube, rng)
        if events.strata:
            drawn = sampler.sample(rng, _WITH_STRATA, events)
            noise = np.vstack([noise, drawn.features[drawn.ratios.argsort()[:_AFTER_EVENTS]]])
        first = np.zeros(len(noise), dtype=int)
        values, solved = probe.solved(first, probe.visits.branches[first], noise)
        states = solved.variables[np.isfinite(solved.values)][:, node.subproblem.states]
        rows = probe.visits.rows[first[: len(states)]]
        memory = node.memory_after(values, probe.visits.memory[first])[np.isfinite(solved.values)]
        return _Visits(rows, states, self._paths.branches[rows, node.child], memory)

    def _figures_at(self, probe: _NodeProbe) -> Callable[[Array, Array, Array], Array]:
        """Return the function from a node's values and variables to the figures that it moves."""
        graph, node, visits, paths = self._graph, probe.node, probe.visits, self._paths
        columns = node.subproblem.columns

        def figures(chosen: Array, values: Array, variables: Array) -> Array:
            rows = visits.rows[chosen]
            own = replace(paths, paths=paths.paths[rows], variables=paths.variables[rows])
            own.paths[:, node.reads], own.variables[:, columns] = (
                values,
                variables[:, : len(columns)],
            )
            # A state that is far out may move an indicator of a later period.
            states = variables[:, node.subproblem.states]
            return np.nan_to_num(np.hstack([figures_of(graph, own, self._indicators), states]))

        return figures


def _same(target: float, cost: float) -> float:
    return target


class _NodeProbe(Probe):
    """A node's relaxed cost plus its cost to go, as a mean over the visits, in the node's noise."""

    skips_gentle_tails = True
    surely_drawn = 1e-3  # the control variates of 256 paths draw each node's noise 4,096 times

    def __init__(
        self,
        graph: PolicyGraph,
        policy: MultistagePolicy,
        number: int,
        visits: _Visits,
        deadline: Deadline,
        run: Map,
    ) -> None:
        self.graph, self.policy, self.number, self.deadline = graph, policy, number, deadline
        self.node, self.visits, self.run = graph.nodes[number], visits, run
        self.sampler, self.slopes = self.node.noise.sampler, self.node.stage.inputs
        self.columns = len(visits.rows) * self.node.stage.columns

    def solve(self, scenarios: Array, branches: Array | None = None) -> PilotCosts:
        """Return the mean cost of each scenario. Without `branches`, each visit keeps its own."""
        count = len(self.visits.rows)
        chosen = np.repeat(np.arange(count), len(scenarios))
        taken = self.visits.branches[chosen] if branches is None else np.tile(branches, count)
        values, solved = self.solved(chosen, taken, np.tile(scenarios, (count, 1)))
        costs = self.measured(chosen, values, solved).reshape(count, -1).mean(axis=0)
        return PilotCosts(costs, solved.slopes.reshape(count, len(scenarios), -1).mean(axis=0))

    def solved(self, chosen: Array, branches: Array, noise: Array) -> tuple[Array, StageSolutions]:
        """Solve the node for these visits. Return the values that it reads, and the answers."""
        node, states, memory = self.node, self.visits.states[chosen], self.visits.memory[chosen]
        values, of_chains = (
            node.values_of(branches, noise, memory),
            node.transitions.leads_to[branches],
        )
        regimes = self.policy.regimes(self.number, of_chains, node.memory_after(values, memory))
        features = node.features_of(values)
        spans = task_spans(len(states), self.graph.size + self.policy.cost_to_go(node, 0).size)
        tasks = [(self.policy, self.number, regimes[k], states[k], features[k]) for k in spans]
        run = self.run if len(spans) > 1 else in_turn
        try:
            return values, StageSolutions.joined(run(_relaxed, self.graph, self.deadline, tasks))
        except Failure as failure:  # far in a tail, which the pilot then leaves out
            raise SolverError(str(failure)) from failure

    def measured(self, chosen: Array, values: Array, solved: StageSolutions) -> Array:
        return solved.values


def _relaxed(
    graph: PolicyGraph,
    deadline: Deadline,
    policy: MultistagePolicy,
    number: int,
    regimes: Array,
    states: Array,
    features: Array,
) -> StageSolutions:
    return policy.solve(graph, number, regimes, states, features, deadline, for_values=True)


class _FigureProbe(_NodeProbe):
    """How far a node's figures are from their usual values, in standard deviations."""

    def __init__(
        self,
        costs: _NodeProbe,
        figures: Callable[[Array, Array, Array], Array],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(
            costs.graph, costs.policy, costs.number, costs.visits, costs.deadline, costs.run
        )
        self._figures, count = figures, len(self.visits.rows)
        chosen = np.repeat(np.arange(count), _ORDINARY)
        noise = np.tile(self.sampler.draw(rng, _ORDINARY), (count, 1))
        values, solved = self.solved(chosen, self.visits.branches[chosen], noise)
        ordinary = figures(chosen, values, solved.variables).reshape(count, _ORDINARY, -1)
        self._usual = np.median(ordinary, axis=1)
        self._spread = ordinary.std(axis=1) + _ROUNDING * (1 + np.abs(self._usual))

    def measured(self, chosen: Array, values: Array, solved: StageSolutions) -> Array:
        moves = np.abs(self._figures(chosen, values, solved.variables) - self._usual[chosen])
        return np.where(
            np.isfinite(solved.values), (moves / self._spread[chosen]).max(axis=1), np.inf
        )


def _rare_branches(probe: _NodeProbe, rng: np.random.Generator) -> Iterator[RareEvent]:
    """Yield an event for each regime from which a rare branch of the lattice leads to an outlier.

    Its one coordinate picks the branch, as `Transitions.drawn` does.
    """
    transitions = probe.node.transitions
    if transitions.chances.data.min(initial=1.0) >= SELDOM_DRAWN:
        return
    count, noise = len(transitions.leads_to), probe.sampler.draw(rng, _ORDINARY)
    costs = probe.solve(np.tile(noise[0], (count, 1)), np.arange(count)).costs
    ordinary = probe.solve(noise).costs
    of_noise = ordinary[np.isfinite(ordinary)].std() if np.isfinite(ordinary).any() else 0.0
    for regime in range(transitions.regimes):
        branches, chances = transitions.by_chance(regime)
        own, is_usual = costs[branches], chances >= min(SELDOM_DRAWN, chances[-1])
        if not np.isfinite(own[is_usual]).all():
            continue
        mean = np.average(own[is_usual], weights=chances[is_usual])
        spread = np.sqrt(np.average((own[is_usual] - mean) ** 2, weights=chances[is_usual]))
        effects = np.abs(own - mean) / (spread + of_noise + _ROUNDING * (1 + abs(mean)))
        effects = np.minimum(effects, np.where(np.isfinite(own), np.inf, INFEASIBLE))
        importance = np.where(
            ~is_usual & (effects > OUTLIER) & (chances >= RAREST), chances * effects, 0
        )
        if importance.sum() >= NEGLIGIBLE:
            edges = np.append(0.0, chances.cumsum() / chances.sum())
            tilt = Tilt(indices([0]), np.ones(1), edges, importance / importance.sum())
            yield RareEvent([tilt], float(importance.sum()))
