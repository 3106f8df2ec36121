"""A cost to go as a sum over units, each with cuts of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array, summed, sums
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage

_PARALLEL = 1e-7  # a cut whose slope is so near another's is left out


@dataclass(frozen=True, eq=False)
class UnitCuts:
    """The cuts `θ[u] >= heights[k, u] + slopes[k] @ states`, over the states of unit u alone.

    Each trial point k gives every unit one cut. `owner` is the unit of each state.
    """

    owner: Array
    slopes: Array
    heights: Array

    @property
    def count(self) -> int:
        """The number of units."""
        return self.heights.shape[1]

    def by_unit(self, points: Array) -> Array:
        """Return the highest cut of each unit, with a row for each point."""
        terms = (points[:, None] * self.slopes).reshape(
            len(points) * len(self.slopes), len(self.owner)
        )
        cuts = summed_by_unit(terms, self.owner, self.count).reshape(-1, *self.heights.shape)
        return (cuts + self.heights).max(axis=1)

    def on(self, stage: Stage, states: Array) -> Stage:
        """Return the stage with a θ for each unit under its cuts, and last the whole cost to go.

        That is their sum plus an excess, which joint cuts may force above 0. The costs are on the
        excess and on the parts, so that the slack basis is dual feasible.
        """
        thetas, sizes = (
            stage.columns + np.arange(self.count),
            np.bincount(self.owner, minlength=self.count),
        )
        stage = stage.with_variables(1.0 * (sizes != 1), -np.inf, np.inf)
        stage = self._as_segments(stage, states, thetas, np.flatnonzero(sizes[self.owner] == 1))
        stage = self._as_rows(stage, states, thetas, np.flatnonzero(sizes != 1))
        columns = np.append(thetas, stage.columns + np.arange(2))
        total = Entries.fixed(0, columns, np.append(np.ones(self.count + 1), -1.0))
        return stage.with_variables([1.0, 0.0], [0.0, -np.inf], np.inf).with_rows(
            total, [0.0], [0.0]
        )

    def _as_segments(self, stage: Stage, states: Array, thetas: Array, chosen: Array) -> Stage:
        """Write each of these lone states as a sum of segments, which have a slope each.

        The simplex method crosses any number of them in one pivot, and rows only one by one.
        """
        if not len(chosen):
            return stage
        units, each = self.owner[chosen], np.arange(len(chosen))
        pieces = [
            _pieces(self.slopes[:, k], self.heights[:, u])
            for k, u in zip(chosen, units, strict=True)
        ]
        anchors, heights, slopes, lower, upper = map(np.hstack, zip(*pieces, strict=True))
        own = np.repeat(each, [len(piece[2]) for piece in pieces])
        segments = stage.columns + np.arange(len(own))
        entries = [
            Entries.fixed(each, stage.inputs + states[chosen], 1.0),
            Entries.fixed(own, segments, -1.0),
            Entries.fixed(len(each) + each, thetas[units], 1.0),
            Entries.fixed(len(each) + own, segments, -slopes)[slopes != 0],
        ]
        sides = np.append(anchors, heights)
        stage = stage.with_variables(slopes, lower, upper)
        stage = replace(stage, constant=stage.constant.plus(Affine.fixed(heights.sum())))
        return stage.with_rows(Entries.join(entries), sides, sides)

    def _as_rows(self, stage: Stage, states: Array, thetas: Array, units: Array) -> Stage:
        """Give these units a row for each cut. One without states needs only its highest."""
        is_kept = np.zeros(self.heights.shape, dtype=bool)
        is_kept[:, np.intersect1d(units, self.owner)] = True
        is_kept[self.heights[:, units].argmax(axis=0), units] = True
        point, unit = np.nonzero(is_kept)
        row = is_kept.cumsum().reshape(is_kept.shape) - 1
        at, state = np.nonzero(is_kept[:, self.owner] & (self.slopes != 0))
        entries = [
            Entries.fixed(
                row[at, self.owner[state]], stage.inputs + states[state], self.slopes[at, state]
            ),
            Entries.fixed(row[point, unit], thetas[unit], -1.0),
        ]
        return stage.with_rows(
            Entries.join(entries), np.full(len(unit), -np.inf), -self.heights[point, unit]
        )


def _pieces(slopes: Array, heights: Array) -> tuple[float, float, Array, Array, Array]:
    """Return the highest of some lines as its middle kink, its height there, and its segments.

    Those are their slopes, and the bounds on their lengths, which are negative to the kink's left.
    """
    lines: list[tuple[float, float]] = []
    kinks: list[float] = []
    for slope, height in sorted(zip(slopes.tolist(), heights.tolist(), strict=True)):
        if lines and slope - lines[-1][0] < _PARALLEL * (1 + abs(slope)):
            continue
        while kinks and slope * kinks[-1] + height >= lines[-1][0] * kinks[-1] + lines[-1][1]:
            del lines[-1], kinks[-1]
        if lines:
            kinks.append((lines[-1][1] - height) / (slope - lines[-1][0]))
        lines.append((slope, height))
    middle = len(kinks) // 2
    anchor, (slope, height) = kinks[middle] if kinks else 0.0, lines[middle]
    lengths, is_left = np.diff([-np.inf, *kinks, np.inf]), np.arange(len(lines)) <= middle
    lower, upper = np.where(is_left, -lengths, 0.0), np.where(is_left & bool(kinks), 0.0, lengths)
    return anchor, height + slope * anchor, np.array(lines)[:, 0], lower, upper


def summed_by_unit(terms: Array, owner: Array, count: int) -> Array:
    """Sum the columns of `terms` by their owners among so many units."""
    return summed(sums(owner, count), terms)
