"""Random values that depend on those of earlier periods: Markov chains and scenario trees.

A process also draws a *label* for each period, the number of its state or node. So a path tells all
that is known at any time, even where two states have the same values.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import ModelError
from pyscpb.sampling.joint import Joint
from pyscpb.sampling.sources import Source
from pyscpb.stage.labels import Element

_ROUNDED_SUM = 1e-6  # by which probabilities may miss 1

# The chance of each outcome of a period, its values, and what the later periods must remember of
# it.
Outlook = tuple[Array, Array, list[Hashable]]


class MarkovChain(Joint):
    """A law for time-indexed parameters that take `values[k]` while the chain is in state k.

    Args:
        values: For each state a number, or a list with one for each of a period's elements.
        transition: `transition[j][k]` is the chance of moving from state j to state k.
        initial: The chance of each state in the first period.
    """

    def __init__(self, values: Any, transition: Any, initial: Any) -> None:
        self._values = _numbers("values", values)
        if self._values.ndim not in (1, 2) or not self._values.size:
            raise ModelError(
                "MarkovChain's values must hold a number or a list of numbers for each state."
            )
        count = len(self._values)
        self._values = self._values.reshape(count, -1)
        self._transition = _chances("transition", transition, (count, count))
        self._initial = _chances("initial", initial, (count,))

    def __repr__(self) -> str:
        return f"MarkovChain(<{len(self._values):,} states>)"

    def _source(self, elements: Sequence[Element]) -> Source:
        raise ModelError(
            "A MarkovChain is a law for a whole time-indexed Param, in a "
            "MultistageProgram. Pass it "
            "to that program's random() by itself."
        )


def chain_over(chain: MarkovChain, periods: int, width: int, who: str) -> Chain:
    if chain._values.shape[1] != width:
        raise ModelError(
            f"The MarkovChain has {chain._values.shape[1]} values in each state, and {who} needs "
            f"{width}: one for each of a period's elements, in their order."
        )
    labelled = np.column_stack([chain._values, np.arange(len(chain._values))])
    return Chain(labelled, chain._transition, chain._initial, periods)


class Process(Source):
    """Its values come in steps, each of which ends with its label."""

    @property
    def steps(self) -> list[Array]:
        """The places of each step's values."""
        raise NotImplementedError

    def outlook(self, step: int, memory: Hashable) -> Outlook:
        """Return what can happen in a step. The memory is None before the first."""
        raise NotImplementedError

    def constants(self) -> Array:
        """Return each value that is certain from the start, and NaN for the others."""
        found, memory = np.full(self.size, np.nan), None
        for step, places in enumerate(self.steps):
            _, values, memories = self.outlook(step, memory)
            if len(values) > 1:
                break
            found[places], memory = values[0], memories[0]
        return found


@dataclass(frozen=True)
class Chain(Process):
    values: Array  # a row for each state
    transition: Array
    initial: Array
    periods: int

    @property
    def size(self) -> int:
        return self.periods * self.values.shape[1]

    @property
    def uniforms(self) -> int:
        return self.periods

    @property
    def steps(self) -> list[Array]:
        return np.split(np.arange(self.size), self.periods)

    def transform(self, uniforms: Array) -> Array:
        chances, path = np.tile(self.initial, (len(uniforms), 1)), []
        for column in uniforms.T:
            ends = chances.cumsum(axis=1)
            states = (column[:, None] * ends[:, -1:] >= ends[:, :-1]).sum(axis=1)
            path.append(self.values[states])
            chances = self.transition[states]
        return np.hstack(path)

    def outlook(self, step: int, memory: Any) -> Outlook:
        """States with the same row of the transition matrix have the same future."""
        chances = self.initial if memory is None else self.transition[memory]
        states = np.flatnonzero(chances)
        alike = [int((self.transition == self.transition[k]).all(axis=1).argmax()) for k in states]
        is_last = step == self.periods - 1
        return chances[states], self.values[states], [None if is_last else k for k in alike]

    def box(self) -> tuple[Array, Array]:
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        return np.tile(low, self.periods), np.tile(high, self.periods)


@dataclass(frozen=True)
class ScenarioTree(Process):
    """Scenarios share a node for as long as their values and labels agree."""

    values: Array  # a row for each scenario
    probabilities: Array
    widths: tuple[int, ...]  # of the steps

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def uniforms(self) -> int:
        return 1

    @property
    def steps(self) -> list[Array]:
        return np.split(np.arange(self.size), np.cumsum(self.widths)[:-1])

    def transform(self, uniforms: Array) -> Array:
        return self.values[self.probabilities.cumsum()[:-1].searchsorted(uniforms[:, 0], "right")]

    def outlook(self, step: int, memory: Any) -> Outlook:
        """The memory lists the scenarios that are still possible."""
        alive = np.arange(len(self.values)) if memory is None else np.array(memory)
        values, node = np.unique(
            self.values[np.ix_(alive, self.steps[step])], axis=0, return_inverse=True
        )
        chances = np.bincount(node.ravel(), self.probabilities[alive])
        memories: list[Hashable] = [
            None if step == len(self.widths) - 1 else tuple(alive[node.ravel() == k].tolist())
            for k in range(len(values))
        ]
        return chances / chances.sum(), values, memories


def _numbers(name: str, given: Any) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"MarkovChain's {name} must be numbers, in a list or in rows of one length."
        ) from error
    if not np.isfinite(numbers).all():
        raise ModelError(f"MarkovChain's {name} must be finite numbers.")
    return numbers


def _chances(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    chances = _numbers(name, given)
    if chances.shape != shape:
        raise ModelError(
            f"MarkovChain has {shape[0]} states, so {name} must have the shape {shape}, not "
            f"{chances.shape}. It holds a probability for each state."
        )
    totals = chances.sum(axis=-1, keepdims=True)
    if chances.min() < 0 or np.abs(totals - 1).max() > _ROUNDED_SUM:
        what = f"Each row of MarkovChain's {name}" if len(shape) > 1 else f"MarkovChain's {name}"
        sums = ", ".join(f"{total:.7g}" for total in totals.ravel()[:10])
        raise ModelError(f"{what} must hold probabilities that sum to 1. The sums are: {sums}.")
    return chances / totals
