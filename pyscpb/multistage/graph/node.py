"""A node of the policy graph, its outcomes, and the scenario tree that finite nodes unfold into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.multistage.graph.drift import Drift
from pyscpb.multistage.graph.lattice import Noise, Transitions
from pyscpb.multistage.graph.memory import Recall
from pyscpb.multistage.graph.safeguards import Safeguards
from pyscpb.multistage.graph.sensitivity import Sensitivity, features_beyond_the_sides
from pyscpb.multistage.graph.splitting import Subproblem
from pyscpb.multistage.large_sample import LargeSample
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.sampler import Sampler


@dataclass(frozen=True, eq=False)
class Node:
    """One stage's subproblem, its randomness, and the node that follows it."""

    subproblem: Subproblem
    child: int  # the node that takes over its states, or the number of nodes if none does
    epoch: int  # the decision epoch at which it begins
    reads: Array  # the places of the random values of a path that it needs
    known: Array  # of those values, the certain ones
    transitions: Transitions
    noise: Noise
    features: Features  # of the values that it reads
    order: Array  # the places of the subproblem's features among those
    names: Sampler  # holds only the names of the values that it reads
    tuning: Tuning
    safeguards: Safeguards
    recall: Recall
    discount: float = 1.0  # of its child's cost to go

    @property
    def stage(self) -> Stage:
        return self.subproblem.stage

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        """The slopes in the features that the noise moves, if the value is convex in those.

        They must not move with the branch too.
        """
        origins = self.features.origin_marks(len(self.reads))[self.order]
        branching = self.transitions.places
        is_noisy, is_branching = (
            origins @ np.isin(self.reads, places) > 0
            for places in (np.setdiff1d(self.noise.places, branching), branching)
        )
        if (is_noisy & is_branching).any() or is_noisy[features_beyond_the_sides(self.stage)].any():
            return None
        return Sensitivity(self.stage, np.flatnonzero(is_noisy))

    @cached_property
    def drift(self) -> Drift:
        """The effect of the incoming levels, in a graph that is trained on."""
        return Drift(self.recall, self.stage, self.subproblem.features)

    def features_of(self, values: Array) -> Array:
        """Return the subproblem's features for each row of the values that the node reads."""
        return self.features.of(values, self.names)[:, self.order]

    def values_of(self, branches: Array, noise: Array, memory: Array | None = None) -> Array:
        """Return the values that it reads, for each of these branches with its row of noise.

        Autoregressions go on from the `memory`. Without one, their values are undisturbed.
        """
        values, place_of = np.tile(self.known, (len(branches), 1)), self.reads.searchsorted
        values[:, place_of(self.noise.places)] = noise
        for move in self.recall.moves:
            step, own = move.step, place_of(move.step.places)
            if memory is None:
                values[:, own] = step.undisturbed(values[:, own])
            else:
                values[:, own] = step.values(values[:, own], memory[:, move.series])
        values[:, place_of(self.transitions.places)] = self.transitions.values[branches]
        return values

    def noise_in(self, values: Array, memory: Array) -> Array:
        """Return the noise behind values that it has read after this memory."""
        values, place_of = values.copy(), self.reads.searchsorted
        for move in self.recall.moves:
            own = place_of(move.step.places)
            values[:, own] = move.step.innovations(values[:, own], memory[:, move.series])
        return values[:, place_of(self.noise.places)]

    def memory_after(self, values: Array, memory: Array) -> Array:
        """Return the memory once it has read these values."""
        memory = memory.copy()
        for move in self.recall.moves:
            memory[:, move.series] = values[:, self.reads.searchsorted(move.step.places)]
        return memory


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The finite set of outcomes on which a node is solved: each branch with each noise.

    `weights` has the probability of each row of `noise`. A row of weight 0 is a *guard*, which only
    has to be feasible. `is_exact` says that the rows are the whole distribution, and not a sample.
    If there is a `large` sample, the cuts are for that one.
    """

    node: Node
    noise: Array
    weights: Array
    is_exact: bool
    large: LargeSample | None = None

    @cached_property
    def values(self) -> Array:
        """The undisturbed values that the node reads, with a row for each outcome."""
        branches = np.repeat(np.arange(len(self.node.transitions.leads_to)), len(self.noise))
        return self.node.values_of(
            branches, np.tile(self.noise, (len(self.node.transitions.leads_to), 1))
        )

    @cached_property
    def features(self) -> Array:
        return self.node.features_of(self.values)

    def values_at(self, outcome: int, states: Array) -> Array:
        """Return the values that the node reads in one outcome, after these incoming states."""
        branch, row = np.divmod([outcome], len(self.noise))
        return self.node.values_of(
            branch, self.noise[row], self.node.recall.memory_in(states[None])
        )[0]

    @cached_property
    def leads_to(self) -> Array:
        """The regime after each outcome."""
        return np.repeat(self.node.transitions.leads_to, len(self.noise))

    def after(self, regime: int) -> tuple[Array, Array]:
        """Return the outcomes that can follow a regime, and their probabilities."""
        chances, count = self.node.transitions.chances, len(self.noise)
        own = slice(chances.indptr[regime], chances.indptr[regime + 1])
        chosen = (chances.indices[own, None] * count + np.arange(count)).ravel()
        return chosen, np.outer(chances.data[own], self.weights).ravel()

    def drawn(self, regimes: Array, uniforms: Array, even: float = 0.0) -> Array:
        """Return the outcome that a uniform number picks after each of these regimes.

        A share `even` of the chance goes to all possible outcomes alike.
        """
        found = np.empty(len(regimes), dtype=int)
        for regime in np.unique(regimes).tolist():
            rows, (chosen, chances) = regimes == regime, self.after(regime)
            ends = (
                (1 - even) * chances + even * (chances > 0) / np.count_nonzero(chances)
            ).cumsum()
            found[rows] = chosen[ends[:-1].searchsorted(uniforms[rows] * ends[-1], "right")]
        return found

    def with_guards(self, noise: Array) -> Outcomes:
        """Return the outcomes with these rows of noise added as guards, unless they are exact."""
        if self.is_exact or not len(noise):
            return self
        weights = np.append(self.weights, np.zeros(len(noise)))
        return replace(self, noise=np.vstack([self.noise, noise]), weights=weights)


@dataclass(frozen=True)
class Layer:
    """The nodes of one stage of a scenario tree. Those with the same parent are adjacent."""

    parents: Array
    chances: Array  # given the parent
    weights: Array  # and from the root
    values: Array


def layers_of(nodes: Sequence[Node]) -> list[Layer]:
    """Unfold nodes with finite noise into their scenario tree."""
    layers, regimes, weights = [], np.zeros(1, dtype=int), np.ones(1)
    for node in nodes:
        outcomes = Outcomes(node, *node.noise.sampler.enumerate(), is_exact=True)
        after = {regime: outcomes.after(regime) for regime in np.unique(regimes).tolist()}
        chosen, chances = (
            np.concatenate([after[regime][k] for regime in regimes.tolist()]) for k in (0, 1)
        )
        parents = np.repeat(
            np.arange(len(regimes)), [len(after[regime][0]) for regime in regimes.tolist()]
        )
        regimes, weights = outcomes.leads_to[chosen], weights[parents] * chances
        layers.append(Layer(parents, chances, weights, outcomes.values[chosen]))
    return layers


def ancestors(layers: list[Layer]) -> list[Array]:
    """Return for each stage the node of the scenario tree that each path goes through."""
    found = [np.arange(len(layers[-1].parents))]
    for layer in layers[:0:-1]:
        found.append(layer.parents[found[-1]])
    return found[::-1]


def all_paths(nodes: Sequence[Node], layers: list[Layer], constants: Array) -> Array:
    """Return the random values of each path. `constants` has those that are certain."""
    paths = np.tile(constants, (len(layers[-1].parents), 1))
    for node, layer, passed in zip(nodes, layers, ancestors(layers), strict=True):
        paths[:, node.reads] = layer.values[passed]
    return paths
