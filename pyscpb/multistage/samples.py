"""The finite stand-ins on which a training works: each node's outcomes, and any lattice."""

from __future__ import annotations

from dataclasses import replace

from pyscpb.core.arrays import Array, power_above
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.seeds import Purpose, generator
from pyscpb.multistage.graph.node import Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid, kept_coordinates, on_lattice
from pyscpb.multistage.outcomes import (
    large_sample_of,
    on_coordinates,
    outcomes_of,
    represented,
    sampled_outcomes,
    takes_large_samples,
)
from pyscpb.multistage.sample_errors import NodeErrors
from pyscpb.uncertainty.proposal import Proposal

FIRST_SIZE, LARGEST_SIZE = 32, 2048  # of a stage's sample
FIRST_PLANES, MOST_PLANES = 16, 256  # the outcomes that are solved, where there are large samples
_SIZE_WITH_UNITS = 64  # their cuts are cheap, and each sees only its own part of an outcome
_FIRST_CELLS, _FINEST_LATTICE = (48, 64), 8  # for one series and for more; times as many
_LARGE_SAMPLE = 64  # times the size


class Samples:
    """Draws the outcomes and the lattice of each size. A seed gives the same ones again.

    Attributes:
        first_size: The size with which a cold training begins.
        largest_size: The size beyond which it is not refined.
        planes: How many chosen outcomes of a large sample are solved, or 0 before any are chosen.
    """

    def __init__(self, graph: PolicyGraph, seed: int, has_units: bool, has_risk: bool) -> None:
        self._graph, self._seed = graph, seed
        self._lattices: dict[int, tuple[PolicyGraph, Grid | None]] = {}
        self._series = int((~graph.memory.is_state).sum())
        self._are_large = not (has_units or has_risk) and takes_large_samples(self._lattice(1)[0])
        self.first_size = _SIZE_WITH_UNITS if has_units else FIRST_SIZE
        if self._are_large:
            self.first_size = FIRST_PLANES
        self.largest_size = _FINEST_LATTICE * self.first_size if self._series else LARGEST_SIZE
        self.planes, self._bending = 0, dict[int, Array]()

    def grid(self, size: int) -> Grid | None:
        """Return the cells of the lattice, if some series is on one."""
        return self._lattice(size // self.first_size)[1]

    def begin_on(self, grid: Grid) -> None:
        """Give the first lattice the centres of a policy's grid."""
        rng = generator((self._seed, Purpose.GEOMETRY))
        self._lattices[1] = on_lattice(self._graph, _FIRST_CELLS[0], rng, NEVER, grid)

    def proposals(self, proposal: Proposal) -> list[Proposal]:
        """Return the rare events of a path as those in each node's noise."""
        found, trained_on = self._graph.noise_proposals(proposal), self._lattice(1)[0]
        if trained_on is self._graph:
            return found
        pairs = zip(found, self._graph.nodes, trained_on.nodes, strict=True)
        return [
            on_coordinates(own, kept_coordinates(*nodes)) if own else own for own, *nodes in pairs
        ]

    def drawn(
        self, size: int, proposal: Proposal, deadline: Deadline
    ) -> tuple[PolicyGraph, list[Outcomes]]:
        """Return the graph to train on, and its nodes' outcomes."""
        rng, proposals = generator((self._seed, Purpose.SAMPLE, size)), self.proposals(proposal)
        solved = FIRST_PLANES if self._are_large else size
        graph = self._lattice(size // self.first_size, deadline)[0]
        outcomes = sampled_outcomes(graph, solved, rng, proposals, deadline)
        for number, events in enumerate(proposals if self._are_large else ()):
            if not (own := outcomes[number]).is_exact:
                deadline.check()
                large = large_sample_of(own.node, _LARGE_SAMPLE * size, rng, events)
                outcomes[number] = replace(own, large=large)
        return graph, self._represented(outcomes, deadline)

    def with_planes(
        self,
        outcomes: list[Outcomes],
        planes: int,
        errors: dict[int, NodeErrors],
        deadline: Deadline,
    ) -> list[Outcomes]:
        """Choose so many outcomes of each large sample, from now on, by how the value bends."""
        self.planes = planes
        self._bending = {number: each.bending for number, each in errors.items()}
        return self._represented(outcomes, deadline)

    def wide(self, outcomes: list[Outcomes], paths: int, proposal: Proposal) -> list[Outcomes]:
        """Return outcomes for the forward passes, so that cuts lie where the true paths lead."""
        rng = generator((self._seed, Purpose.CONTINUED, paths))
        size = power_above(min(max(paths, FIRST_SIZE), LARGEST_SIZE))
        return [
            own if own.is_exact else outcomes_of(own.node, size, rng, events, toured=False)
            for own, events in zip(outcomes, self.proposals(proposal), strict=True)
        ]

    def _represented(self, outcomes: list[Outcomes], deadline: Deadline) -> list[Outcomes]:
        rng, found = generator((self._seed, Purpose.SAMPLE, self.planes, 1)), list(outcomes)
        for number, bending in self._bending.items():
            deadline.check()
            found[number] = represented(found[number], self.planes, bending, rng)
        return found

    def _lattice(
        self, fineness: int, deadline: Deadline = NEVER
    ) -> tuple[PolicyGraph, Grid | None]:
        """Return the graph to train on and its grid, with so many times the first cells."""
        if not self._series:
            return self._graph, None
        if fineness not in self._lattices:
            cells = fineness * _FIRST_CELLS[self._series > 1]
            rng = generator((self._seed, Purpose.GEOMETRY, cells))
            self._lattices[fineness] = on_lattice(self._graph, cells, rng, deadline)
        return self._lattices[fineness]
