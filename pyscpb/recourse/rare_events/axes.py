"""The ways in which a random value can be extreme, as moves within the unit cube.

An *axis* is one such way: the upper or lower tail of a value, or an *atom*, which is a rare outcome
of a finite distribution. A *trial* is a test scenario, written as a depth for each axis. It starts
from the usual scenario, moves each tail out by that many standard normal scores, and takes each
atom whose depth is not 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr, ndtri

from pyscpb.core.arrays import Array, indices
from pyscpb.uncertainty.designs import EDGE
from pyscpb.uncertainty.proposal import Tilt
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Coupled, Finite, Normal, Source, StudentT
from pyscpb.uncertainty.survey import Survey

RAREST = 1e-12  # the least probability that is sought out; a uniform number resolves 1e-16
_RARE = 0.1  # an atom; three of them together are as rare as an ordinary sample can see
SELDOM_DRAWN = 0.011  # an atom of 1% counts, whatever its rounding
_FEW_ATOMS = 4  # a distribution with more rare atoms than these has tails too
_MOST_ATOMS = 64  # of one table, that are tried one by one


@dataclass(frozen=True)
class Axes:
    """The tails and rare atoms of a joint distribution.

    The upper tails come first, then the lower tails in the same order, then the atoms. A source
    that has no inverse CDF has no axis, and is surveyed instead.
    """

    directions: sp.csr_array  # a row of length 1 for each tail, in the cube's normal scores
    coordinate: Array  # of the cube, for each atom
    cell: Array  # the interval of that coordinate in which each atom is drawn
    switches: Array  # the axes of atoms that no tail stands for, such as a failure
    centre: Array  # the normal scores of the usual scenario: medians, and the switches' modes
    drawn: dict[Source, list[slice]]  # the sources with no inverse CDF, and where each one's go
    surveys: dict[Source, Survey]  # of those, once a search has made them

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to search."""
        return not len(self) and not self.drawn

    @property
    def tails(self) -> int:
        return self.directions.shape[0]

    @property
    def movable(self) -> Array:
        """Return the coordinates of the cube that have tails."""
        return np.unique(self.directions.indices)

    def __len__(self) -> int:
        return self.tails + len(self.coordinate)

    @property
    def has_rare_switch(self) -> bool:
        """Tell whether the user declared an outcome that a small sample would probably miss."""
        return bool((self.probabilities(self.switches) < SELDOM_DRAWN).any())

    def probabilities(self, atoms: Array) -> Array:
        """Return the probability of each of these atoms, which are numbered as axes."""
        low, high = self.cell[atoms - self.tails].T
        return high - low

    def scores(self, trials: Array) -> Array:
        """Return the normal scores to which the trials' tails lead."""
        return trials[:, : self.tails] @ self.directions

    def points(self, scores: Array, trials: Array | None = None) -> Array:
        """Return the points of the cube that have these scores, and the atoms of the trials."""
        cube = ndtr(self.centre + scores).clip(EDGE, 1 - EDGE)
        if trials is not None:
            row, atom = np.nonzero(trials[:, self.tails :])
            cube[row, self.coordinate[atom]] = self.cell[atom].mean(axis=1)
        return cube

    def rarity(self, trials: Array) -> Array:
        """Return the length of a normal score that is about as unlikely as each trial."""
        surprise = -2 * np.log(self.probabilities(np.arange(self.tails, len(self))))
        squares = (self.scores(trials) ** 2).sum(axis=1) + (trials[:, self.tails :] > 0) @ surprise
        return np.sqrt(squares)

    def tilts(self, atoms: Array, probabilities: Array) -> list[Tilt]:
        """Return tilts that force each atom with its probability, and otherwise change nothing."""
        tilts, coordinates = [], self.coordinate[atoms - self.tails]
        for coordinate in np.unique(coordinates):
            own = coordinates == coordinate
            cells, forced = self.cell[atoms[own] - self.tails], probabilities[own]
            forced = forced / max(forced.sum(), 1.0)
            edges = np.unique(np.append(cells, [0.0, 1.0]))
            masses = max(1 - forced.sum(), 0.0) * np.diff(edges)
            masses[edges.searchsorted(cells[:, 0])] += forced
            tilts.append(Tilt(indices([coordinate]), np.ones(1), edges, masses))
        return tilts


def axes_of(sampler: Sampler, surveys: dict[Source, Survey] | None = None) -> Axes:
    """List the tails and rare atoms of a sampler's distributions.

    Samplers that share their `surveys`, such as those of the periods, survey each source once.
    """
    upper_tails: list[tuple[Array, Array]] = []  # the coordinates and the entries of each
    coordinate: list[int] = []
    switches: list[int] = []
    cells, centre, first = [np.zeros((0, 2))], np.zeros(sampler.dimensions), 0
    for source in sampler.sources:
        own = first + np.arange(source.uniforms)
        first += source.uniforms
        if isinstance(source, Finite):
            rare, has_tails = _rare_cells(source)
            if has_tails:
                upper_tails.append((own, np.ones(1)))
            elif len(rare):
                edges = source.cells()[1]
                centre[own] = ndtri(edges[np.diff(edges).argmax() :][:2].mean())
                switches += range(len(coordinate), len(coordinate) + len(rare))
            coordinate += [own[0]] * len(rare)
            cells.append(rare)
        elif isinstance(source, Normal | Coupled):
            upper_tails += _tails_of(source if isinstance(source, Normal) else source.scores, own)
        elif isinstance(source, StudentT):
            upper_tails += [(own[:1], np.ones(1)), *_tails_of(source.normal, own[1:])]
        else:
            upper_tails += [(column, np.ones(1)) for column in own[:, None]]

    columns = np.concatenate([indices(), *(column for column, _ in upper_tails)])
    entries = np.concatenate([np.zeros(0), *(entry for _, entry in upper_tails)])
    starts = np.cumsum([0, *(len(column) for column, _ in upper_tails * 2)])
    compressed = np.append(entries, -entries), np.tile(columns, 2), starts
    directions = sp.csr_array(compressed, shape=(2 * len(upper_tails), sampler.dimensions))
    drawn: dict[Source, list[slice]] = {}
    for source, span in sampler.spans():
        if not source.uniforms:
            drawn.setdefault(source, []).append(span)
    return Axes(
        directions,
        indices(coordinate),
        np.vstack(cells),
        len(starts) - 1 + indices(switches),
        centre,
        drawn,
        {} if surveys is None else surveys,
    )


def blocks_of(axes: Array) -> list[Array]:
    """Split axes into blocks so small that ordinary effects do not add up to an outlier."""
    size = max(int(math.sqrt(len(axes)) / 2), 1)
    return [axes[first : first + size] for first in range(0, len(axes), size)]


def _tails_of(normal: Normal, coordinates: Array) -> list[tuple[Array, Array]]:
    """Return the direction in which each of the correlated values rises fastest."""
    return [(coordinates, row / np.linalg.norm(row)) for row in normal.factor if row.any()]


def _rare_cells(source: Finite) -> tuple[Array, bool]:
    """Return the cells of the atoms that are tried one by one, and whether there are tails too."""
    if source.probabilities.min() > _RARE:
        return np.zeros((0, 2)), False
    values, edges = source.cells()
    probabilities = np.diff(edges)
    rare = np.flatnonzero((probabilities <= _RARE) & (probabilities >= RAREST / 2))
    has_tails = len(rare) > _FEW_ATOMS
    if len(rare) > _MOST_ATOMS:
        # The rows are in the order of their sums, so tails miss one that is extreme in one column.
        extreme = [values.argmin(axis=0), values.argmax(axis=0)] if source.size > 1 else []
        unusual = rare[probabilities[rare] < _RARE * np.median(probabilities[rare])]
        unusual = unusual[np.argsort(-probabilities[unusual], kind="stable")[:_MOST_ATOMS]]
        rare = np.intersect1d(rare, np.concatenate([unusual, *extreme]))
    return np.column_stack([edges[rare], edges[rare + 1]]), has_tails
