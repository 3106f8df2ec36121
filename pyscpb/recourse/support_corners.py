"""The corners of the support at which a decision is most likely to break."""

from __future__ import annotations

from itertools import product

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.sampling.sources import Finite
from pyscpb.stage.affine import Affine
from pyscpb.stage.stage import Stage

MOST_CORNERS = 1024  # that are listed, where feasibility is in question
_RANDOM_CORNERS = 16  # tried when there are too many to list


class Support:
    """Which random values are bounded on both sides, and by what."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.low, self.high = problem.sampler.ends()
        self._tables = [
            (source.values, span)
            for source, span in problem.sampler.spans()
            if isinstance(source, Finite) and np.isinf(self.low[span]).all()
        ]
        self.bounded = np.isfinite(self.low) & np.isfinite(self.high)

    def furthest(self, scenario: Array, direction: Array) -> Array:
        """The scenario, moved as far along `direction` as the bounded values go."""
        ends = np.where(direction > 0, self.high, self.low)
        moved = np.where(self.bounded & (direction != 0), ends, scenario)
        for values, span in self._tables:
            if direction[span].any():
                moved[span] = values[np.argmax(values @ direction[span])]
        return moved

    def corners(self, rows: Stage, point: Array, scenario: Array, most: int) -> tuple[Array, bool]:
        """Corners to try, and whether a point that is feasible at them is so in every scenario.

        `rows` is the elastic stage. A value that only ever tightens rows in one direction needs
        one end tried. The rest need both: where the values enter affinely, the scenarios in which
        a point is feasible form a convex set.
        """
        size, width = len(scenario), len(scenario) + self._problem.features.extra
        given = rows.links
        gather = (point[given.column], (given.row, np.arange(len(given))))
        shift = sp.csr_array(gather, shape=(rows.rows, len(given))) @ slope_of(given.value, width)
        tighter = sp.vstack(
            [
                (slope_of(rows.row_lower, width) - shift)[np.isfinite(rows.row_lower.base)],
                (shift - slope_of(rows.row_upper, width))[np.isfinite(rows.row_upper.base)],
            ],
            format="csr",
        )
        up, down, other = (np.zeros(width, dtype=bool) for _ in range(3))
        up[tighter.indices[tighter.data > 0]] = down[tighter.indices[tighter.data < 0]] = True
        for part in (rows.own_matrix.value, rows.squares.forms.value, rows.squares.offset):
            other[part.slope.indices] = True
        for term in rows.smooth:
            other[term.graph.leaves("feature")] = True
        other[size:] |= up[size:] | down[size:]
        unclear = np.zeros(size, dtype=bool)
        unclear[self._problem.features.origins(np.flatnonzero(other), size)] = True
        up, down = up[:size] | unclear, down[:size] | unclear
        both = np.flatnonzero(up & down & self.bounded)
        listed = 2 ** len(both) <= most
        if listed:
            signs = np.array(list(product((-1.0, 1.0), repeat=len(both))))
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RANDOM_CORNERS, len(both)))
            signs[:2] = [[-1.0], [1.0]]
        directions = np.tile(1.0 * up - down, (len(signs), 1))
        directions[:, both] = signs
        corners, known = (
            np.array([self.furthest(scenario, way) for way in directions]),
            self.bounded,
        )
        for values, span in self._tables:  # a table's rows are its only scenarios
            if (up | down)[span].any() and len(corners) * len(values) <= most:
                corners = np.repeat(corners, len(values), axis=0)
                corners[:, span] = np.tile(values, (len(corners) // len(values), 1))
                known = known.copy()
                known[span] = True
        return corners, listed and not unclear.any() and bool(known[up | down].all())


def slope_of(vector: Affine, width: int) -> sp.csr_array:
    slope = vector.slope
    return sp.csr_array((slope.data, slope.indices, slope.indptr), shape=(len(vector), width))
