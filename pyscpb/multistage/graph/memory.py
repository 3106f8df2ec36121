"""The autoregressions of a policy graph, and the states that carry their values.

The *memory* of a path is the latest value of every series. A series that is only added to rows is a
state, its *level*, in which the cuts have slopes. Any other series goes on a lattice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.graph.sensitivity import features_beyond_the_sides
from pyscpb.uncertainty.autoregression import Autoregression, Step
from pyscpb.uncertainty.sampler import Sampler

_USUAL_LEVEL, _DRAWS = 32.0, 64  # the size of a scaled level; the paths that show its own


@dataclass(frozen=True, eq=False)
class Move:
    """A step of an autoregression, and the places of its `series` in the memory."""

    step: Step
    series: Array

    def of(self, is_chosen: Array) -> Move:
        """Return the move of the series that are marked in the memory."""
        own = np.flatnonzero(is_chosen[self.series])
        return Move(self.step.of(own), self.series[own])


@dataclass(frozen=True, eq=False)
class Memory:
    """The series of all autoregressions, each named by its first value, and their moves."""

    names: tuple[str, ...]
    opening: Array  # the values before the first period
    is_state: Array
    is_price: Array  # a series that enters only the objective, and that linearly
    moves: tuple[Move, ...]

    @property
    def state_places(self) -> Array:
        """The places in a path of the values that are states."""
        return indices([k for move in self.moves for k in move.of(self.is_state).step.places])


def memory_of(sampler: Sampler, whole: Stage, origins: sp.csr_array) -> Memory:
    """Find the autoregressions of a model, and tell which of their series can be states."""
    others = Affine.fixed(np.zeros(whole.variables))
    nonlinear, size = np.arange(sampler.size, origins.shape[0]), sampler.size

    def values_behind(*features: Array) -> Array:
        return np.isin(np.arange(size), origins[np.concatenate([nonlinear, *features])].indices)

    is_beyond = values_behind(features_beyond_the_sides(replace(whole, lower=others, upper=others)))
    is_no_price = values_behind(
        features_beyond_the_sides(replace(whole, cost=others)),
        whole.row_lower.slope.indices,
        whole.row_upper.slope.indices,
    )
    names: list[str] = []
    opening, is_state, is_price, moves = [], [], [], []
    for source, span in sampler.spans():
        if isinstance(source, Autoregression):
            steps = source.at_places(np.arange(span.start, span.stop)).steps
            series = len(names) + np.arange(len(source.opening))
            moves += [Move(step, series) for step in steps]
            names += [sampler.names[place] for place in steps[0].places]
            opening += source.opening.tolist()
            _, group = connected_components(sum(abs(step.coefficient) for step in steps) > 0)
            multiplies = np.any([is_beyond[step.places] for step in steps], axis=0)
            is_state += (~np.isin(group, group[multiplies])).tolist()
            is_other = np.any([is_no_price[step.places] for step in steps], axis=0)
            is_price += (~is_other).tolist()
    marks = np.array(is_state, dtype=bool), np.array(is_price, dtype=bool)
    return Memory(tuple(names), np.array(opening), *marks, tuple(moves))


@dataclass(frozen=True)
class Levels:
    """The columns that equal the values of the memory's `series`, in these `units`.

    Those with `places` in a path follow any that hold the `opening` values at the root. Each lies
    in one of the `stages`, and is `kept_until` the stage of the next.
    """

    opening: Array
    places: Array
    series: Array
    units: Array
    stages: Array
    kept_until: Array

    @staticmethod
    def of(memory: Memory, sampler: Sampler, value_stages: Array, has_root: bool) -> Levels:
        places = memory.state_places
        if not len(places):
            return Levels(np.zeros(0), places, places, np.zeros(0), places, places)
        first = np.flatnonzero(memory.is_state & has_root)
        series = np.concatenate(
            [first, *(move.of(memory.is_state).series for move in memory.moves)]
        )
        sizes = np.abs(sampler.draw(np.random.default_rng(0), _DRAWS)[:, places]).mean(axis=0)
        units, stages = np.ones(len(series)), np.append(0 * first, value_stages[places])
        kept_until = stages.copy()
        for own in (np.flatnonzero(series == each) for each in np.unique(series)):
            size = sizes[own[has_root:] - len(first)].mean() or 1.0
            units[own], kept_until[own[:-1]] = (
                2 ** np.ceil(np.log2(size / _USUAL_LEVEL)),
                stages[own[1:]],
            )
        return Levels(memory.opening[first], places, series, units, stages, kept_until)

    @property
    def closing(self) -> Array:
        """The last level of each series that has an opening one."""
        return indices(
            [np.flatnonzero(self.series == k)[-1] for k in self.series[: len(self.opening)]]
        )

    def names(self, memory: Memory, sampler: Sampler) -> list[str]:
        first = [f"the value before {memory.names[k]}" for k in self.series[: len(self.opening)]]
        return first + [sampler.names[place] for place in self.places]

    def added_to(self, whole: Stage) -> Stage:
        """Return the model with the levels. Bounds fix the opening ones, and rows the others."""
        if not len(each := np.arange(len(self.places))):
            return whole
        first, units = np.split(self.units, [len(self.opening)])
        whole = whole.with_variables(0 * first, self.opening / first, self.opening / first)
        sides = Affine.features(self.places).times(1 / units)
        entries = Entries.fixed(each, whole.columns + each, 1.0)
        return whole.with_variables(0 * units, -np.inf, np.inf).with_rows(entries, sides, sides)

    def recall(self, memory: Memory, moves: list[Move], incoming: Array) -> Recall:
        """Return a node's recall. Its `incoming` states are numbered from the first level on."""
        inputs = np.flatnonzero((incoming >= 0) & (incoming < len(self.series)))
        inputs = inputs[self.series[incoming[inputs]].argsort()]
        own = incoming[inputs]
        return Recall(tuple(moves), memory.opening, self.series[own], inputs, self.units[own])


@dataclass(frozen=True, eq=False)
class Recall:
    """The moves of one node, and the incoming states that hold the `series` before them."""

    moves: tuple[Move, ...]
    opening: Array
    series: Array
    inputs: Array
    units: Array

    def memory_in(self, states: Array) -> Array:
        """Return the memory as far as these incoming states hold it."""
        memory = np.tile(self.opening, (len(states), 1))
        memory[:, self.series] = states[:, self.inputs] * self.units
        return memory
