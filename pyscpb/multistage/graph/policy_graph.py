"""The policy graph (Dowson, 2020): a multistage problem as nodes that pass on states.

A node is a stage's subproblem with the randomness that it sees. The state of any Markov chain is
its *regime*, and its `transitions` give the chance of each regime of its child.

`policy_graph_of` builds the graph of a `Horizon`. A node begins whenever random values are
revealed, so periods without any join the one before. Node 0 holds what is decided before the first
random value, and may be empty. No node sees a later one's values, which is nonanticipativity.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.check import TOLERANCE, floors_for
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import Uses, latest, with_smooth_costs_apart
from pyscpb.multistage.graph.lattice import Noise, lattice_of
from pyscpb.multistage.graph.memory import Levels, Memory, memory_of
from pyscpb.multistage.graph.node import Node, all_paths, layers_of
from pyscpb.multistage.graph.running_sums import with_running_sums
from pyscpb.multistage.graph.safeguards import Safeguards, tightened
from pyscpb.multistage.graph.splitting import Subproblem, split
from pyscpb.multistage.graph.timing import Timing, timing_of
from pyscpb.recourse import checking
from pyscpb.reformulation.big_m import Range, has_large_switches, implied_bounds
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.reformulation.scaling import scaled
from pyscpb.solvers.select import oracle_type
from pyscpb.uncertainty.designs import uniforms
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.processes import Process
from pyscpb.uncertainty.proposal import Proposal, RareEvent
from pyscpb.uncertainty.sampler import Sampler, ScenarioSet


@dataclass(frozen=True, eq=False)
class PolicyGraph:
    """The nodes of a multistage problem, with the whole model that they were cut from.

    `whole` is that model, scaled, with its running sums, its levels and its big-Ms tightened. The
    user's variables are `units` times its own.
    """

    horizon: Horizon
    timing: Timing
    whole: Stage
    nodes: tuple[Node, ...]
    units: Array
    dual_units: Array
    objective_unit: float
    column_names: tuple[str, ...]
    row_sources: Array  # for each row of `whole`, a row of the model, a variable, or -1 for a level
    written: Stage  # the scaled model as the user wrote it
    memory: Memory

    @property
    def problem(self) -> Problem:
        return self.horizon.problem

    @property
    def factor(self) -> float:
        """The user's objective over the scaled one, which is negative when maximising."""
        return self.problem.sign * self.objective_unit

    @property
    def constant(self) -> float:
        """The fixed part of the scaled objective."""
        return float(self.written.constant.base[0])

    @property
    def sampler(self) -> Sampler:
        """The distribution of a whole path."""
        return self.problem.sampler

    def sample(self, seed: Seed, count: int, proposal: Proposal) -> ScenarioSet:
        """Draw `count` paths from a proposal, each weighted by its likelihood ratio."""
        rng = generator(seed)
        if not proposal:
            return ScenarioSet.equally_likely(self.sampler.draw(rng, count))
        starts = self.cube_starts
        cube, ratios = proposal.transform(uniforms(self.sampler.design, rng, count, 1 + starts[-1]))
        paths, regimes = np.tile(self.timing.constants, (count, 1)), np.zeros(count, dtype=int)
        noise = self._all_noise
        for node, (first, end) in zip(self.nodes, pairwise(starts), strict=True):
            branches = node.transitions.drawn(regimes, cube[:, first])
            paths[:, node.transitions.places] = node.transitions.values[branches]
            paths[:, node.noise.places] = node.noise.sampler.at(cube[:, first + 1 : end], rng)
            regimes = node.transitions.leads_to[branches]
        drawn = noise.sampler.with_outliers(paths[:, noise.places], ratios, proposal, rng)
        paths[:, noise.places] = drawn.features
        return replace(drawn, features=self.realised(paths))

    @cached_property
    def _all_noise(self) -> Noise:
        parts = [node.noise for node in self.nodes]
        sources = tuple(source for each in parts for source in each.sampler.sources)
        names = tuple(name for each in parts for name in each.sampler.names)
        return Noise(np.concatenate([each.places for each in parts]), Sampler(sources, names))

    def realised(self, paths: Array) -> Array:
        """Turn the autoregressions' innovations in these paths into their values, in place."""
        memory = np.tile(self.memory.opening, (len(paths), 1))
        for move in self.memory.moves:
            values = move.step.values(paths[:, move.step.places], memory[:, move.series])
            paths[:, move.step.places] = memory[:, move.series] = values
        return paths

    @cached_property
    def cube_starts(self) -> list[int]:
        """Where each node's coordinates begin in the cube of a proposal, and where the last ends.

        A node's first coordinate picks its branch, and the others give its noise.
        """
        return [0, *accumulate(1 + node.noise.sampler.dimensions for node in self.nodes)]

    def noise_proposals(self, proposal: Proposal) -> list[Proposal]:
        """Return for each node the events of a path's proposal that lie in its noise."""
        found: list[list[RareEvent]] = [[] for _ in self.nodes]
        for event in proposal.events:
            if event.stratum is not None:
                found[self._node_of_noise[event.stratum.value]].append(event)
                continue
            number = bisect_right(self.cube_starts, min(event.coordinates)) - 1
            if (first := self.cube_starts[number]) not in event.coordinates:
                found[number].append(event.moved(-first - 1))
        return [Proposal(events) for events in found]

    @cached_property
    def _node_of_noise(self) -> dict[str, int]:
        return {name: k for k, node in enumerate(self.nodes) for name in node.noise.sampler.names}

    def all_scenarios(self) -> ScenarioSet:
        """List every path of the scenario tree, with its probability."""
        layers = layers_of(self.nodes)
        paths = all_paths(self.nodes, layers, self.timing.constants)
        return ScenarioSet(paths, layers[-1].weights, exhaustive=True)

    @cached_property
    def is_compiled(self) -> bool:
        """Whether compiled code solves the stages under their cuts, so that threads pay."""
        tuning, stages = self.problem.tuning, [node.stage for node in self.nodes]
        stages = [each for each in stages if each.variables]
        return all(
            oracle_type(each, tuning).capabilities(each, tuning).lazy_rows for each in stages
        )

    @cached_property
    def size(self) -> float:
        """The work of solving an average stage once, in the units of `Stage.size`."""
        tuning, sizes = (
            self.problem.tuning,
            [node.stage.size for node in self.nodes[1:] or self.nodes],
        )
        return float(np.mean(sizes)) + (
            tuning.stage_overhead if self.is_compiled else tuning.curved_stage_overhead
        )

    @cached_property
    def most_states(self) -> int:
        """The most states that any stage takes over."""
        return max(node.stage.inputs for node in self.nodes)

    @cached_property
    def column_ranges(self) -> Range:
        """The range of each column that the rows and bounds imply, whatever the random values."""
        endless = np.full(len(self.timing.features), np.inf)
        return implied_bounds(self.whole, (-endless, endless), np.zeros(self.whole.columns, bool))

    @cached_property
    def tree_nodes(self) -> list[float]:
        """How many nodes the scenario tree has in each stage. They may be infinitely many."""
        counts, found = np.ones(1), []
        for node in self.nodes:
            transitions, outcomes = node.transitions, node.noise.sampler.scenario_count
            if outcomes is None or max(outcomes, counts.sum()) > 1e15 or node.recall.moves:
                return [math.inf] * len(self.nodes)
            by_branch = (transitions.chances > 0).T @ counts * outcomes
            counts = np.bincount(transitions.leads_to, by_branch)
            found.append(float(counts.sum()))
        return found

    @cached_property
    def is_label(self) -> Array:
        """Marks the random values that only number the state of a chain or the node of a tree."""
        found = np.zeros(self.problem.sampler.size, dtype=bool)
        for source, span in self.problem.sampler.spans():
            if isinstance(source, Process):
                found[[span.start + places[-1] for places in source.steps]] = True
        return found

    @cached_property
    def is_needed(self) -> Array:
        """Marks the random values that enter the model, or that tell where a process stands."""
        found = np.zeros(self.problem.sampler.size, dtype=bool)
        for node in self.nodes:
            found[self.timing.origins[node.subproblem.features].indices] = True
            found[node.transitions.places] = True
        for move in self.memory.moves:
            found[move.step.places] = True
        return found

    @cached_property
    def last_uses(self) -> Array:
        """The latest decision epoch at which each of the model's variables is needed."""
        uses, epochs = Uses.of(self.written, len(self.timing.features)), self.horizon.epochs
        return latest(uses.columns.T.tocsr(), uses.epochs(epochs, self.timing.features))

    def is_final(self, number: int) -> bool:
        """Tell whether no node follows this one."""
        return self.nodes[number].child == len(self.nodes)

    def passed_on(self, stage: int) -> Array:
        """Return the model's variables that a later stage needs. Several may make up one state."""
        if self.is_final(stage):
            return indices()
        end = self.nodes[self.nodes[stage].child].epoch
        return np.flatnonzero((self.horizon.epochs < end) & (self.last_uses >= end))

    def row_name(self, row: int) -> str:
        """Return the user's name for a row of `whole`."""
        return _source_name(self.problem.second_labels, int(self.row_sources[row]))

    def incoming(self, stage: int) -> Array:
        """Return the columns of the states that a stage takes over."""
        return self.nodes[stage - 1].subproblem.state_columns if stage else indices()

    def variable_columns(self, stage: int) -> Array:
        """Return the columns of a stage's variables: its own, then the states that pass through."""
        subproblem = self.nodes[stage].subproblem
        return np.append(
            subproblem.columns,
            subproblem.state_columns[subproblem.states >= len(subproblem.columns)],
        )

    def variable_units(self, stage: int) -> Array:
        """Return the factors that turn a stage's scaled variables into the user's units."""
        return self.units[self.variable_columns(stage)]

    def when(self, stage: int) -> str:
        """Return the period in which a stage begins, for a message."""
        return self.horizon.period_at(self.nodes[stage].epoch) if stage else "the start"


def policy_graph_of(
    horizon: Horizon,
    also_at: Sequence[int] = (),
    sums_big_ms: bool = False,
    timing: Timing | None = None,
) -> PolicyGraph:
    """Build the policy graph of a model over all periods.

    A node begins wherever random values are revealed, and at the decision epochs `also_at`.
    `sums_big_ms` is passed to `with_running_sums`. With the `timing` of another graph of the same
    model, the two have the same nodes and states, even if some value is certain in this one.
    """
    problem = horizon.problem
    timing = timing or timing_of(horizon, with_smooth_costs_apart(problem.second))
    written, units, factors, is_doubtful = _scaled(problem)
    written = with_smooth_costs_apart(written)
    inside = [epoch for epoch in also_at if 0 < epoch < 2 * len(horizon.periods)]
    starts = np.union1d([0, *inside], timing.values).astype(int)

    def stages_at(epochs: Array) -> Array:
        return starts.searchsorted(epochs, "right") - 1

    feature_stages = stages_at(timing.features)
    memory, value_stages = (
        memory_of(problem.sampler, written, timing.origins),
        stages_at(timing.values),
    )
    levels = Levels.of(memory, problem.sampler, value_stages)
    summed = with_running_sums(
        written, stages_at(horizon.epochs), feature_stages, levels.places, sums_big_ms
    )
    loose = levels.added_to(summed.whole)

    def subproblems_of(whole: Stage) -> list[Subproblem]:
        stages = np.append(summed.stages, value_stages[levels.places])
        kept_until = np.append(summed.stages, levels.kept_until)
        return list(split(whole, stages, feature_stages, len(starts), kept_until))

    subproblems = subproblems_of(loose)
    needed = [np.unique(timing.origins[subproblem.features].indices) for subproblem in subproblems]
    last_use = np.zeros(problem.sampler.size, dtype=int)
    for number, values in enumerate(needed):
        last_use[values] = number
    lattice = list(lattice_of(problem.sampler, value_stages, last_use, len(starts)))
    whole, ranges = tightened(loose, problem, [transitions for transitions, _ in lattice])
    is_doubtful |= has_large_switches(whole, whole.integers)
    floors = floors_for(
        np.append(np.append(factors[:-1], 1 / units)[summed.source], 1 / levels.units)
    )
    safeguards = _safeguards(
        subproblems, np.append(whole.integers, summed.drowned), floors, ranges, is_doubtful
    )
    if whole is not loose:
        subproblems = subproblems_of(whole)
    nodes: list[Node] = []
    for subproblem, epoch, values, (transitions, noise), own_safeguards in zip(
        subproblems, starts, needed, lattice, safeguards, strict=True
    ):
        reads = indices(np.unique(np.concatenate([values, transitions.places, noise.places])))
        names = Sampler(names=tuple(problem.sampler.names[value] for value in reads))
        features, order = _features_of(problem, reads, subproblem.features)
        known = timing.constants[reads]
        incoming = nodes[-1].subproblem.state_columns if nodes else indices()
        moves = [move for move in memory.moves if value_stages[move.step.places[0]] == len(nodes)]
        recall = levels.recall(memory, moves, incoming - summed.whole.columns)
        nodes.append(
            Node(
                subproblem,
                len(nodes) + 1,
                int(epoch),
                reads,
                known,
                transitions,
                noise,
                features,
                order,
                names,
                problem.tuning,
                own_safeguards,
                recall,
            )
        )
    labels = problem.second_labels
    return PolicyGraph(
        horizon,
        timing,
        whole,
        tuple(nodes),
        np.hstack([units, 1 / np.append(factors[:-1], 1 / units)[summed.sums], levels.units]),
        factors[:-1] / factors[-1],
        float(1 / factors[-1]),
        (
            *(each.name for each in labels.variables),
            *(f"the sum in {_source_name(labels, k)}" for k in summed.sums),
            *(problem.sampler.names[place] for place in levels.places),
        ),
        np.append(summed.source, np.full(len(levels.places), -1)),
        written,
        memory,
    )


def _safeguards(
    subproblems: list[Subproblem], exact: Array, floors: Array, ranges: Range, is_doubtful: bool
) -> Iterator[Safeguards]:
    """Give each subproblem its part of the whole model's floors and of the features' ranges."""
    incoming = indices()
    for each in subproblems:
        own_floors = np.append(floors[each.rows], np.full(len(each.passing), TOLERANCE))
        own_ranges = ranges[0][each.features], ranges[1][each.features]
        own_exact = np.flatnonzero(np.isin(np.append(incoming, each.columns), exact))
        yield Safeguards(each.stage, own_floors, own_exact, own_ranges, is_doubtful)
        incoming = each.state_columns


def _source_name(labels: Labels, source: int) -> str:
    if source < 0:
        return "the course of an autoregression"
    if source < len(labels.rows):
        return labels.rows[source]
    return f"the bounds of {labels.variables[source - len(labels.rows)].name}"


def _scaled(problem: Problem) -> tuple[Stage, Array, Array, bool]:
    found = scaled(problem)
    whole = found.problem.second
    constant = Affine(whole.constant.base + found.moved_constant, whole.constant.slope)
    doubtful = checking.is_doubtful(found.problem)
    return replace(whole, constant=constant), found.units, found.factors, doubtful


def _features_of(problem: Problem, reads: Array, wanted: Array) -> tuple[Features, Array]:
    """Return the features that a stage needs as functions of the values that it reads."""
    features, size = problem.features, problem.sampler.size
    curvatures = [
        each
        for each in features.curvatures
        if ((wanted >= each.start) & (wanted < each.start + each.order**2)).any()
    ]
    for each in curvatures:
        wanted_too = np.append(each.matrix.slope.indices, each.start + np.arange(each.order**2))
        reads = np.union1d(reads, wanted_too)
    numbered = indices(np.union1d(reads, wanted))
    place = {old: new for new, old in enumerate(numbered.tolist())}
    chosen = [k for k, old in enumerate(features.places) if old in place]
    graph = Graph.extract(features.graph.nodes, [features.graph.outputs[k] for k in chosen])
    local = Features(
        int((numbered >= size).sum()),
        graph.renumbered("random", place),
        tuple(place[features.places[k]] for k in chosen),
        tuple(
            replace(each, matrix=each.matrix.with_features(numbered), start=place[each.start])
            for each in curvatures
        ),
    )
    return local, numbered.searchsorted(wanted)
