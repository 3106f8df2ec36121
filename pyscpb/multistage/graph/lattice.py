"""The lattice of Markov states, and the stagewise independent noise beside it.

A *regime* is a Markov state. It holds all of the past that bears on later stages, apart from the
state variables: where each Markov chain or scenario tree stands, and the earlier random values that
a later coefficient uses. A *branch* sets some of a stage's random values, and leads to the next
regime. With independent stages, each stage has one regime and one branch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import LimitError, ModelError
from pyscpb.uncertainty.autoregression import Autoregression
from pyscpb.uncertainty.processes import Chain, Outlook, Process
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite, Source, selected

_Regime = tuple[tuple[Hashable, ...], tuple[float, ...]]  # the sources' memories; the held values

_MOST_MOVES = 200_000  # from the regimes of one stage to its branches


@dataclass(frozen=True)
class Transitions:
    """The branches of one stage of the lattice, with their probabilities.

    Attributes:
        places: The positions in a path of the random values that a branch sets.
        values: Those values, with a row for each branch.
        chances: The probabilities, with a row for each regime before the stage and a column for
            each branch.
        leads_to: The regime after each branch.
        is_grid: Whether the regimes are cells of continuous values, so that any may come up.
    """

    places: Array
    values: Array
    chances: sp.csr_array
    leads_to: Array
    is_grid: bool = False

    @property
    def regimes(self) -> int:
        """The number of regimes before the stage."""
        return self.chances.shape[0]

    def by_chance(self, regime: int) -> tuple[Array, Array]:
        """Return the branches that can follow a regime, the rarest first, and their chances."""
        own = slice(self.chances.indptr[regime], self.chances.indptr[regime + 1])
        order = np.argsort(self.chances.data[own], kind="stable")
        order = order[self.chances.data[own][order] > 0]
        return self.chances.indices[own][order], self.chances.data[own][order]

    def drawn(self, regimes: Array, uniforms: Array) -> Array:
        """Return the branch that each uniform number picks after its regime."""
        if len(self.leads_to) == 1:
            return np.zeros(len(regimes), dtype=int)
        branches, ends, lasts = self._in_a_row
        return branches[np.minimum(ends.searchsorted(regimes + uniforms, "right"), lasts[regimes])]

    @cached_property
    def _in_a_row(self) -> tuple[Array, Array, Array]:
        """All branches, their ends if regime k spans k to k + 1, and each regime's last one."""
        branches, chances = zip(*map(self.by_chance, range(self.regimes)), strict=True)
        ends = [regime + own.cumsum() / own.sum() for regime, own in enumerate(chances)]
        return np.concatenate(branches), np.concatenate(ends), np.cumsum([*map(len, ends)]) - 1


@dataclass(frozen=True)
class Noise:
    """A stage's random values that are independent of the past, and their positions in a path.

    At the position of an autoregression's value, it has the innovation.
    """

    places: Array
    sampler: Sampler


@dataclass(frozen=True)
class _Move:
    """One step of a source with memory. `slot` is where a regime keeps that source's state."""

    slot: int
    places: Array
    outlook: Callable[[Hashable], Outlook]


def lattice_of(
    sampler: Sampler, stages: Array, last_use: Array, count: int
) -> Iterator[tuple[Transitions, Noise]]:
    """Split the distribution of a path into the transitions and the noise of `count` stages.

    For each random value, `stages` has the stage that reveals it, or 0 if it is certain. `last_use`
    has the last stage that uses it.
    """
    moves: list[list[_Move]] = [[] for _ in range(count)]
    noise: list[list[tuple[Source, Array]]] = [[] for _ in range(count)]
    memory: list[Hashable] = []
    closing: dict[
        int, list[Hashable]
    ] = {}  # by slot, the memories after a cyclic chain's last step
    for source, span in sampler.spans():
        places = np.arange(span.start, span.stop)
        if isinstance(source, Autoregression):
            for period, sources in zip(source.steps, source.noise, strict=True):
                own = places[period.places]
                if (last_use[own] > (stage := stages[own].max())).any():
                    raise _not_finite(sampler.names[own[last_use[own].argmax()]])
                ends = np.cumsum([each.size for each in sources])
                noise[stage] += zip(sources, np.split(own, ends[:-1]), strict=True)
            continue
        if isinstance(source, Process):
            memory.append(None)
            if isinstance(source, Chain) and source.is_cyclic:
                closing[len(memory) - 1] = source.closing
            for step, own in enumerate(source.steps):
                if stage := stages[places[own]].max():
                    move = _Move(len(memory) - 1, places[own], partial(source.outlook, step))
                    moves[stage].append(move)
                else:
                    memory[-1] = source.outlook(step, memory[-1])[2][0]
            continue
        for stage in np.unique(stages[span][stages[span] > 0]).tolist():
            own = np.flatnonzero(stages[span] == stage)
            part = source if len(own) == source.size else selected(source, own)
            if (last_use[places[own]] <= stage).all():
                noise[stage].append((part, places[own]))
                continue
            if not isinstance(part, Finite):
                raise _not_finite(sampler.names[places[own][last_use[places[own]].argmax()]])
            outlook: Outlook = part.probabilities, part.values, [None] * len(part.values)
            memory.append(None)
            moves[stage].append(_Move(len(memory) - 1, places[own], partial(_same, outlook)))
    regimes: list[_Regime] = [(tuple(memory), ())]
    held, again = indices(), product(*(closing.get(slot, [None]) for slot in range(len(memory))))
    # In a cycle, the stage after the root is also entered from the last.
    entered = [*regimes, *((each, ()) for each in again)] if closing else []
    for stage in range(count):
        places = np.concatenate([held, *(move.places for move in moves[stage])])
        is_held = (last_use[places] > stage) & (stages[places] > 0)
        transitions, regimes = _branched(
            regimes, moves[stage], places, is_held, entered * (stage in (0, count - 1))
        )
        held, drawn = places[is_held], indices([k for _, own in noise[stage] for k in own])
        names = tuple(sampler.names[k] for k in drawn)
        sources = tuple(source for source, _ in noise[stage])
        yield transitions, Noise(drawn, Sampler(sources, names, sampler.design))


def _same(outlook: Outlook, _: Hashable) -> Outlook:
    return outlook


def _branched(
    regimes: list[_Regime],
    moves: list[_Move],
    places: Array,
    is_held: Array,
    numbered: list[_Regime],
) -> tuple[Transitions, list[_Regime]]:
    """Return a stage's transitions, and the regimes after it, of which some may be `numbered`."""
    branches: dict[tuple[tuple[float, ...], int], int] = {}
    later = {regime: number for number, regime in enumerate(numbered)}
    entries: list[tuple[int, int, float]] = []
    for number, (memory, held) in enumerate(regimes):
        outlooks = [list(zip(*move.outlook(memory[move.slot]), strict=True)) for move in moves]
        if len(entries) + math.prod(map(len, outlooks)) > _MOST_MOVES:
            raise LimitError(
                f"The chains and the remembered values of one stage combine in more than "
                f"{_MOST_MOVES:,} ways. Give the chains fewer states, or join them into one."
            )
        for outcome in product(*outlooks):
            values, after = list(held), list(memory)
            for move, (_, own, remembered) in zip(moves, outcome, strict=True):
                values += own.tolist()
                after[move.slot] = remembered
            regime = later.setdefault((tuple(after), tuple(np.array(values)[is_held])), len(later))
            branch = branches.setdefault((tuple(values), regime), len(branches))
            entries.append((number, branch, math.prod(chance for chance, _, _ in outcome)))
    rows, columns, chances = zip(*entries, strict=True)
    found = Transitions(
        places,
        np.array([values for values, _ in branches]).reshape(len(branches), len(places)),
        sp.csr_array((np.array(chances, dtype=float), (rows, columns))),
        indices([regime for _, regime in branches]),
    )
    return found, list(later)


def _not_finite(name: str) -> ModelError:
    return ModelError(
        f"{name} has infinitely many values, and a later stage uses it in a coefficient, a cost "
        "or a nonlinear term of its own. If it stands for that stage's value, index it by that "
        "period, and state any dependence over time by pyscpb.Autoregressive. If the earlier value "
        "itself is meant, give it finitely many, by pyscpb.MarkovChain.fit(paths)."
    )
