"""Stochastic processes with dependent periods: Markov chains and scenario trees.

A process also draws a *label* for each period, the number of its state or node. So a path tells all
that is known at any time, even where two states have the same values.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Source

# A step's conditional distribution: for each outcome its probability, its values, and the memory
# of it on which later steps depend.
Outlook = tuple[Array, Array, list[Hashable]]


class Process(Source):
    """A stochastic process with finitely many outcomes in each period, or *step*.

    The last value of each step is its label.
    """

    @property
    def steps(self) -> list[Array]:
        """The places of each step's values."""
        raise NotImplementedError

    def outlook(self, step: int, memory: Hashable) -> Outlook:
        """Return the distribution of a step, conditional on the past.

        `memory` is what the future depends on, as the previous step returned it. It is None before
        the first step.
        """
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
    """A Markov chain: step k has the states `values[k]` and the transition matrix `moves[k]`.

    A matrix leads into its step. The first has one row, which holds the initial probabilities.
    A chain that was fitted has `held_out` paths, which did not shape it. Their labels are NaN.
    If it `is_cyclic`, the matrix `wrap` leads from its last step into its first.
    """

    values: tuple[Array, ...]
    moves: tuple[Array, ...]
    held_out: Array | None = None
    wrap: Array | None = None
    is_cyclic: bool = False

    @property
    def size(self) -> int:
        return len(self.values) * self.values[0].shape[1]

    @property
    def uniforms(self) -> int:
        return len(self.values)

    @property
    def steps(self) -> list[Array]:
        return np.split(np.arange(self.size), len(self.values))

    def transform(self, uniforms: Array) -> Array:
        states, path = np.zeros(len(uniforms), dtype=int), []
        for column, values, moves in zip(uniforms.T, self.values, self.moves, strict=True):
            ends = moves.cumsum(axis=1)[states]
            states = (column[:, None] * ends[:, -1:] >= ends[:, :-1]).sum(axis=1)
            path.append(values[states])
        return np.hstack(path)

    def outlook(self, step: int, memory: Any) -> Outlook:
        is_wrapped = self.wrap is not None and not step and memory is not None
        probabilities = np.asarray(self.wrap if is_wrapped else self.moves[step])[memory or 0]
        states = np.flatnonzero(probabilities)
        return (
            probabilities[states],
            self.values[step][states],
            [self._alike[step][k] for k in states],
        )

    def constants(self) -> Array:
        return np.full(self.size, np.nan) if self.is_cyclic else super().constants()

    @property
    def closing(self) -> list[Hashable]:
        """The memories with which it can leave its last step."""
        return list(dict.fromkeys(self._alike[-1]))

    def box(self) -> tuple[Array, Array]:
        low = np.concatenate([values.min(axis=0) for values in self.values])
        return low, np.concatenate([values.max(axis=0) for values in self.values])

    @cached_property
    def _alike(self) -> list[list[Hashable]]:
        """For each step and state, the first state that has the same future."""
        found: list[list[Hashable]] = []
        for moves in (*self.moves[1:], *[np.asarray(self.wrap)] * self.is_cyclic):
            first: dict[bytes, int] = {}
            found.append([first.setdefault(row.tobytes(), k) for k, row in enumerate(moves + 0.0)])
        return found if self.is_cyclic else [*found, [None] * len(self.values[-1])]


@dataclass(frozen=True)
class ScenarioTree(Process):
    """A scenario tree, given by its paths. Paths share a node while values and labels agree."""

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
        """Return the children of the node that the scenarios listed in `memory` pass through."""
        alive = np.arange(len(self.values)) if memory is None else np.array(memory)
        values, node = np.unique(
            self.values[np.ix_(alive, self.steps[step])], axis=0, return_inverse=True
        )
        probabilities = np.bincount(node.ravel(), self.probabilities[alive])
        memories: list[Hashable] = [
            None if step == len(self.widths) - 1 else tuple(alive[node.ravel() == k].tolist())
            for k in range(len(values))
        ]
        return probabilities / probabilities.sum(), values, memories


def held_out_paths(sampler: Sampler) -> list[tuple[Array, slice]]:
    """Return the held-out paths of each fitted chain, with its slice of a scenario."""
    chains = [(source, span) for source, span in sampler.spans() if isinstance(source, Chain)]
    return [(chain.held_out, span) for chain, span in chains if chain.held_out is not None]
