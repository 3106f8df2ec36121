"""The policy graph (Dowson, 2020): a multistage problem as nodes that pass on states.

A node is a stage's subproblem with the randomness that it sees. The state of any Markov chain is
its *regime*, and its `transitions` give the chance of each regime of its child.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import Uses, latest
from pyscpb.multistage.graph.lattice import Noise
from pyscpb.multistage.graph.memory import Memory
from pyscpb.multistage.graph.node import Node, all_paths, layers_of
from pyscpb.multistage.graph.timing import Timing
from pyscpb.reformulation.big_m import Range, implied_bounds
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.solvers.select import oracle_type
from pyscpb.uncertainty.designs import uniforms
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
    row_sources: Array  # for each row of `whole`, a row of the model, a variable, or else -1
    written: Stage  # the scaled model as the user wrote it
    memory: Memory
    model_rows: int  # of `whole`; the later ones define the columns that `written` lacks
    first: int  # the node of the first decisions, which is 1 if a root fixes opening states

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
    def passes(self) -> float:
        """The sum of the discounts of all passes, which is 1 without a cycle."""
        return 1 / (1 - (self.horizon.discount or 0.0))

    @property
    def is_cyclic(self) -> bool:
        return self.horizon.discount is not None

    @property
    def opening(self) -> Array:
        """The states that the first node takes over."""
        return self.whole.lower.base[self.incoming(self.first)]

    @property
    def level_columns(self) -> Array:
        """The columns that hold the values of autoregressions. They follow the running sums."""
        first = self.written.columns + np.count_nonzero(self.row_sources[self.model_rows :] >= 0)
        return np.arange(first, self.whole.columns - len(self.opening) * self.is_cyclic)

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

    def continued(self, regimes: Array, memory: Array, rng: np.random.Generator) -> Array:
        """Draw independently the next pass of a cycle, after these regimes and this memory."""
        paths = np.tile(self.timing.constants, (len(regimes), 1))
        for node in self.nodes[self.first :]:
            branches = node.transitions.drawn(regimes, rng.random(len(regimes)))
            noise = node.noise.sampler.draw(rng, len(regimes), "independent")
            paths[:, node.reads] = np.where(
                np.isnan(values := node.values_of(branches, noise, memory)),
                paths[:, node.reads],
                values,
            )
            regimes, memory = node.transitions.leads_to[branches], node.memory_after(values, memory)
        return paths

    def memory_on(self, path: Array, epoch: int) -> Array:
        """Return the memory of one path, as it is at this decision epoch."""
        memory = self.memory.opening.copy()
        for move in self.memory.moves:
            if self.timing.values[move.step.places[0]] <= epoch:
                memory[move.series] = path[move.step.places]
        return memory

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
        own = slice(self.written.columns, None)  # the opening states keep their whole range
        lower, upper = (
            Affine.join(getattr(self.written, side), getattr(self.whole, side)[own])
            for side in ("lower", "upper")
        )
        whole = replace(self.whole, lower=lower, upper=upper) if self.first else self.whole
        return implied_bounds(whole, (-endless, endless), np.zeros(self.whole.columns, bool))

    @cached_property
    def tree_nodes(self) -> list[float]:
        """How many nodes the scenario tree has in each stage. They may be infinitely many."""
        counts, found = np.ones(1), []
        for node in self.nodes:
            transitions, outcomes = node.transitions, node.noise.sampler.scenario_count
            if (
                outcomes is None
                or max(outcomes, counts.sum()) > 1e15
                or node.recall.moves
                or self.is_cyclic
            ):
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
        is_last = stage == len(self.nodes) - 1
        end = 2 * len(self.horizon.periods) if is_last else self.nodes[stage + 1].epoch
        last_uses = self.last_uses.copy()
        if self.is_cyclic:
            last_uses[[each.closing for each in self.horizon.initial]] = 2 * len(
                self.horizon.periods
            )
        return np.flatnonzero((self.horizon.epochs < end) & (last_uses >= end))

    def row_name(self, row: int) -> str:
        """Return the user's name for a row of `whole`."""
        return source_name(self.problem.second_labels, int(self.row_sources[row]))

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
        return (
            self.horizon.period_at(self.nodes[stage].epoch) if stage > self.first else "the start"
        )


def source_name(labels: Labels, source: int) -> str:
    if source < 0:
        return "the passing on of a state"
    if source < len(labels.rows):
        return labels.rows[source]
    return f"the bounds of {labels.variables[source - len(labels.rows)].name}"
