"""The dual simplex method on many small problems at once: each step is one array operation.

Problem p has the basic values `tableaux[p % len(tableaux)] @ nonbasic values`. A pivot changes a
tableau by a matrix of rank one, so a problem keeps a row and a column for each of its pivots, and
no tableau of its own. The answers are not to be trusted: `Tableau` checks each one.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array

_FEASIBLE = 1e-9
_SMALLEST_PIVOT = 1e-7
_NUDGE = 1e-10  # of each reduced cost. It breaks ties, in favour of large pivots
_NEGLIGIBLE = 1e-13
_STRAGGLERS = 2  # a step for so few problems costs more than HiGHS takes to solve them
_MOST_NUMBERS = 16_000_000  # in the rows and columns that are kept
_GATHERED = 30_000  # numbers, up to which copying rows beats the set-up of a sparse product


class _Pool:
    """Vectors of one length: those of the tableaux, and after them one for each pivot."""

    def __init__(self, tableaux: Array) -> None:
        self._vectors = tableaux.reshape(-1, tableaux.shape[2])
        self._first, self._length = self._vectors.shape

    def entries(self, pivots: Array, place: Array) -> Array:
        """For each problem, one entry of the vectors of all its pivots."""
        return self._vectors.take(
            pivots * self._length + (place + self._first * self._length)[:, None]
        )

    def combine(self, base: Array, pivots: Array, weights: Array) -> Array:
        """For each problem, a vector of the tableaux plus a weighted sum over its pivots."""
        vectors = self._vectors
        if pivots.size * self._length <= _GATHERED:
            found = vectors.take(base, axis=0)
            if pivots.size:
                found += (weights[:, None] @ vectors.take(pivots + self._first, axis=0))[:, 0]
            return found
        weights = np.column_stack([np.ones(len(base)), weights])
        used = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE)
        starts = used.searchsorted(np.arange(0, weights.size + 1, weights.shape[1]))
        chosen = np.column_stack([base, pivots + self._first]).take(used)
        return (
            sp.csr_array((weights.take(used), chosen, starts), (len(base), len(vectors))) @ vectors
        )

    def span(self, start: int, count: int) -> Array:
        """The vectors of these pivots, to read or to write."""
        start += self._first
        if start + count > len(self._vectors):
            kept, self._vectors = self._vectors, np.empty((start + 16 * count, self._length))
            self._vectors[:start] = kept[:start]
        return self._vectors[start : start + count]


class DualSimplex:
    def __init__(self, tableaux: Array) -> None:
        self._blocks, self._height, self._length = tableaux.shape
        self._rows, self._columns = _Pool(tableaux), _Pool(tableaux.transpose(0, 2, 1))
        self._nudges = _NUDGE * (1 + np.arange(self._length) * np.e % 1)

    def solve(
        self, lower: Array, upper: Array, values: Array, costs: Array, ways: Array
    ) -> tuple[Array, Array]:
        """All values and all reduced costs, with a row for each problem.

        `lower`, `upper` and `values` list the nonbasic variables, then the basic ones. `costs` are
        the nonbasic ones' reduced costs, and `ways` is 1 for those that may rise and -1 for those
        that may fall. The two must agree in sign.
        """
        n, m, rows, columns = self._length, self._height, self._rows, self._columns
        count, width = values.shape
        values, labels = values.copy(), np.tile(np.arange(width), (count, 1))
        live, pivots = np.arange(count), np.zeros((count, 0), dtype=int)
        x, low, high = (np.ascontiguousarray(each[:, n:]) for each in (values, lower, upper))
        prices = ways * (np.abs(costs) + self._nudges)
        prices[lower[:, :n] == upper[:, :n]] = np.inf  # a fixed variable never enters
        basic, owners, steps = np.empty((count, m)), [live[:0]], np.zeros(0)
        sound = np.ones(count, dtype=bool)
        while True:
            excess = np.maximum(low - x, x - high)
            r = excess.argmax(axis=1)
            going = (excess.take(r + np.arange(0, x.size, m)) > _FEASIBLE) & sound
            left = int(np.count_nonzero(going))
            if (
                left <= _STRAGGLERS
                or pivots.shape[1] > 2 * width
                or len(steps) * width > _MOST_NUMBERS
            ):
                basic[live] = x
                break
            if left < len(live):
                basic[live[~going]], kept = x[~going], np.flatnonzero(going)
                state: tuple[Array, ...] = (live, pivots, x, low, high, prices, r)
                live, pivots, x, low, high, prices, r = (a.take(kept, axis=0) for a in state)

            # The variable in row r leaves at the bound that it breaks.
            each, block, start = np.arange(left), live % self._blocks, live * width
            at_r = each * m + r
            now, floor, ceiling = x.take(at_r), low.take(at_r), high.take(at_r)
            bound = now.clip(floor, ceiling)
            way = np.sign(bound - now)
            row = rows.combine(block * m + r, pivots, columns.entries(pivots, r))
            row = np.multiply(row, way[:, None], out=rows.span(len(steps), left))

            # The variable in column q enters, since its reduced cost is the first to reach 0.
            work = row / prices
            q = work.argmax(axis=1)
            at_q, crossings = each * n + q, rows.entries(pivots, q)
            pivot = row.take(at_q)
            sound = (work.take(at_q) > 0) & (np.abs(pivot) > _SMALLEST_PIVOT)
            pivot[~sound] = np.inf
            column = columns.combine(block * n + q, pivots, crossings)

            step, move = prices.take(at_q) / pivot, (bound - now) * way / pivot
            prices -= np.multiply(row, step[:, None], out=work)
            prices.put(at_q, np.where(floor == ceiling, np.inf, step * way))
            x += column * move[:, None]
            entering, leaving = labels.take(start + q), labels.take(start + n + r)
            labels.put(start + q, leaving)
            labels.put(start + n + r, entering)
            x.put(at_r, values.take(start + entering) + move)
            low.put(at_r, lower.take(start + entering))
            high.put(at_r, upper.take(start + entering))
            values.put(start + leaving, bound)

            row.put(at_q, row.take(at_q) - way)
            column.put(at_r, column.take(at_r) + 1)
            np.multiply(column, (-1 / pivot)[:, None], out=columns.span(len(steps), left))
            # The reduced costs without their nudges follow from these at the end.
            true = costs.take(live * n + q) - np.einsum("pk,pk->p", steps.take(pivots), crossings)
            pivots = np.column_stack([pivots, len(steps) + each])
            steps = np.concatenate([steps, true / pivot])
            owners.append(live)

        labels += np.arange(0, values.size, width)[:, None]
        values.put(labels[:, n:], basic)
        by_pivot = (steps, np.concatenate(owners), np.arange(len(steps) + 1))
        reduced = np.zeros_like(values)
        moved = sp.csc_array(by_pivot, (count, len(steps))) @ rows.span(0, len(steps))
        reduced.put(labels[:, :n], costs - moved)
        return values, reduced
