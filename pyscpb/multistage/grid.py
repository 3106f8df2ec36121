"""The lattice of the series that cannot be states, such as a price that multiplies a variable.

After each node, their values fall into *cells* around k-means centres. The cuts are trained on the
chain between those centres. The policy takes the observed values, with the cuts of their cell.
A lone price moves between its centres in a way that bounds the true process; see `lone_price`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.graph.lattice import Noise, Transitions
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.lone_price import LonePrice, with_tails
from pyscpb.uncertainty.quantisation import first_centres, improved, nearest, spreads

_PATHS_FOR_EACH, _DRAWS = 128, 512  # cell, that place the centres; from each, that give its chances
_MOST_PATHS = 16_384
_BURN_IN, _MOST_PASSES = 64, 2000  # stages of a cycle, that spread its memory and its far centres
_FIRST_STEPS, _LATER_STEPS = 40, 2  # of Lloyd's method; later nodes begin with the last one's grid


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of the memory's `series` after each node: their `centres` and `units`."""

    series: Array
    centres: Sequence[Array]
    units: Sequence[Array]
    is_sure: bool = False  # whether the chain's optimum is a bound on the true one

    def regimes(self, number: int, of_chains: Array, memory: Array) -> Array:
        """Return the regimes of the cuts after node `number`, given those of the chains."""
        centres, unit = self.centres[number], self.units[number]
        far = int(self.is_sure and len(centres) > 2)  # the far centres serve the bound alone
        cells = far + nearest(
            memory[:, self.series] / unit, centres[far : len(centres) - far] / unit
        )
        return of_chains * len(centres) + cells

    def around(self, number: int, memory: Array) -> tuple[Array, Array]:
        """Return the cells near one memory, and weights that interpolate between them."""
        away = (self.centres[number] - memory[self.series]) / self.units[number]
        cells = np.linalg.norm(away, axis=1).argsort()[: 2 * len(self.series)]
        if len(cells) == 1:
            return cells, np.ones(1)
        terms = np.column_stack([np.ones(len(cells)), away[cells]])
        return cells, np.linalg.pinv(terms)[0]

    @property
    def most_cells(self) -> int:
        return max(map(len, self.centres))


def on_lattice(
    graph: PolicyGraph,
    cells: int,
    rng: np.random.Generator,
    deadline: Deadline,
    like: Grid | None = None,
) -> tuple[PolicyGraph, Grid]:
    """Return the graph in which those series move between so many centres, and its grid.

    It may be `like` the grid of a policy, whose centres it then has.
    """
    is_gridded, count = ~graph.memory.is_state, min(_PATHS_FOR_EACH * cells, _MOST_PATHS)
    series, memory = np.flatnonzero(is_gridded), np.tile(graph.memory.opening, (count, 1))
    centres, unit, scores = memory[:1, series], np.ones(len(series)), np.zeros((1, len(series)))
    nodes, all_centres, units, price = [], [], [], LonePrice.of(graph)
    reached, means = np.ones(1), {}  # each centre's probability, and by node the centres' mean
    moving = [
        k
        for k, node in enumerate(graph.nodes)
        if any(is_gridded[m.series].any() for m in node.recall.moves)
    ]
    fixed = (
        {}
        if like is None
        else {k: (like.centres[k], like.units[k]) for k in moving if not graph.is_final(k)}
    )
    if graph.is_cyclic and like is None:
        memory, fixed[moving[-1]], price = _after_many_passes(graph, memory, cells, price, rng)
    for number, node in enumerate(graph.nodes):
        deadline.check()
        before, chances = centres, np.eye(len(centres))
        moves = [move.of(is_gridded) for move in node.recall.moves]
        if moved := [k for move in moves for k in move.series.tolist()]:
            memory = _next_memory(
                node, memory, rng.permutation(node.noise.sampler.draw(rng, count))
            )
            middle, unit = memory[:, series].mean(axis=0), spreads(memory[:, series])
            points, steps = (memory[:, series] - middle) / unit, _LATER_STEPS
            if len(scores) < 0.9 * cells:
                scores, steps = first_centres(points, cells, rng), _FIRST_STEPS
            scores = improved(points, scores[scores[:, 0].argsort()], steps)[0]
            centres = middle + scores * unit
            centres, unit = fixed.get(number, (centres, unit))
            if price:
                if number not in fixed:
                    centres = price.centres(number, before, reached, centres)
                chances = price.chances(number, before, centres)
            else:
                chances = _chances(node, series, before, centres, unit, rng)
        elif graph.is_cyclic and not number:  # the root enters the grid that the last node leaves
            centres, unit = fixed[moving[-1]]
            chances = np.eye(len(centres))[nearest(before / unit, centres / unit)]
        reached = reached @ chances
        means[number] = reached @ centres[:, 0]
        places = indices([k for move in moves for k in move.step.places])
        values = centres[:, series.searchsorted(moved)]
        kept = centres[:1] if graph.is_final(number) else centres
        nodes.append(_crossed(node, is_gridded, places, values, chances, len(kept)))
        all_centres.append(kept)
        units.append(unit)
    if price and price.is_log:
        nodes[0] = _with_constant(nodes[0], -price.excess_cost(means))
    return replace(graph, nodes=tuple(nodes)), Grid(series, all_centres, units, bool(price))


def _with_constant(node: Node, added: float) -> Node:
    constant = replace(node.stage.constant, base=node.stage.constant.base + added)
    subproblem = replace(node.subproblem, stage=replace(node.stage, constant=constant))
    return replace(node, subproblem=subproblem)


def _after_many_passes(
    graph: PolicyGraph,
    memory: Array,
    cells: int,
    price: LonePrice | None,
    rng: np.random.Generator,
) -> tuple[Array, tuple[Array, Array], LonePrice | None]:
    """Return a cycle's memories at the start of a pass, and the centres and units for those.

    The opening values are a centre. The `price` is returned only if far centres can hold it.
    """
    is_gridded, opening = ~graph.memory.is_state, graph.memory.opening
    for _ in range(1 + _BURN_IN // len(graph.nodes)):
        memory[rng.random(len(memory)) > max(graph.nodes[-1].discount, 0.9)] = opening
        for node in graph.nodes:
            noise = node.noise.sampler.draw(rng, len(memory), "independent")
            memory = _next_memory(node, memory, noise)
    points, ends = memory[:, is_gridded], np.tile(opening[is_gridded], (2, 1))
    unit = spreads(points)
    centres = (
        improved(points / unit, first_centres(points / unit, cells, rng), _FIRST_STEPS)[0] * unit
    )
    for _ in range(_MOST_PASSES // len(price.steps) + _BURN_IN if price else 0):
        assert price is not None
        before = ends
        for number, rule in price.rules.items():
            shifts = price.shifts(number, ends)
            ends = np.array([shifts.min() + rule.points[0], shifts.max() + rule.points[-1]])
        ends = np.array([np.minimum(ends[0], before[0]), np.maximum(ends[1], before[1])])
        if np.ptp(ends) <= np.ptp(before) * (1 + 1e-9):
            centres = with_tails(centres)
            inner = centres[(centres > ends[0]) & (centres < ends[1])]
            centres = np.unique(np.concatenate([inner, ends[:, 0], opening[is_gridded]]))[:, None]
            return memory, (centres, unit), price
    return memory, (np.vstack([centres, opening[is_gridded]]), unit), None


def _next_memory(node: Node, memory: Array, noise: Array) -> Array:
    values = node.values_of(np.zeros(len(noise), dtype=int), noise, memory)
    return node.memory_after(values, memory)


def _chances(
    node: Node, series: Array, before: Array, centres: Array, unit: Array, rng: np.random.Generator
) -> Array:
    """Return the chance of each cell after each earlier centre, tilted so as to keep the mean."""
    memory = np.tile(node.recall.opening, (len(before) * _DRAWS, 1))
    memory[:, series] = before.repeat(_DRAWS, axis=0)
    noise = np.tile(node.noise.sampler.draw(rng, _DRAWS), (len(before), 1))
    points, centres = _next_memory(node, memory, noise)[:, series] / unit, centres / unit
    moves = np.arange(len(points)) // _DRAWS * len(centres) + nearest(points, centres)
    counts = np.bincount(moves, minlength=len(before) * len(centres))
    chances = counts.reshape(len(before), -1) / _DRAWS
    means = chances @ centres
    away = centres - means[:, None]
    covariances = np.einsum("rc,rci,rcj->rij", chances, away, away)
    missing = points.reshape(len(before), _DRAWS, -1).mean(axis=1) - means
    tilts = np.einsum("rij,rj->ri", np.linalg.pinv(covariances, 1e-6), missing)
    chances *= (1 + np.einsum("rci,ri->rc", away, tilts)).clip(0.1, 10.0)
    return chances / chances.sum(axis=1, keepdims=True)


def _crossed(
    node: Node, is_gridded: Array, places: Array, values: Array, chances: Array, cells: int
) -> Node:
    """Return the node whose branches are its own, each with every centre.

    Noise that only moves the gridded series is left out. Noise that is joint with that of others
    stays, but is then independent of the branch.
    """
    own, (sampler, drawn), count = (
        node.transitions,
        (node.noise.sampler, node.noise.places),
        len(values),
    )
    transitions = Transitions(
        np.append(own.places, places),
        np.hstack([own.values.repeat(count, axis=0), np.tile(values, (len(own.values), 1))]),
        sp.csr_array(sp.kron(own.chances, sp.csr_array(chances), "csr")),
        (own.leads_to[:, None] * cells + np.arange(count) % cells).ravel(),
        is_grid=True,
    )
    spans = enumerate(sampler.spans())
    sampler, kept = sampler.part([k for k, (_, span) in spans if set(drawn[span]) - set(places)])
    moves = [move.of(~is_gridded) for move in node.recall.moves]
    recall = replace(node.recall, moves=tuple(move for move in moves if len(move.series)))
    return replace(node, transitions=transitions, noise=Noise(drawn[kept], sampler), recall=recall)


def kept_coordinates(node: Node, on_grid: Node) -> Array:
    """Mark the coordinates of a node's noise that it still has on the lattice."""
    sources, spans = node.noise.sampler.sources, node.noise.sampler.spans()
    is_kept = np.isin(node.noise.places[[span.start for _, span in spans]], on_grid.noise.places)
    return is_kept.repeat([source.uniforms for source in sources])
