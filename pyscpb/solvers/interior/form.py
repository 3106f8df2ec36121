"""A stage as the interior-point method takes it: presolved, and with a separable objective.

The method needs room inside its limits, which `power <= wind * capacity` leaves none of on a
windless night. So in each scenario a row on one variable becomes a bound, a variable whose bounds
meet is fixed, and a row of fixed variables alone is checked and left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array, indices, summed, sums
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.extremes import limits_at
from pyscpb.solvers.interior.ordering import Graph
from pyscpb.solvers.nonlinear.standard_form import lifted, same_sides

# Both are relative. Bounds meet within the first, and may cross by the second, as HiGHS lets them.
_MEETING, _CROSSING = 1e-9, 1e-7
_NO_LEVELS = Entries.fixed()


@dataclass(frozen=True)
class Numbers:
    """The numbers of a `Form`, with a row for each scenario, or one row that holds for all.

    The objective is `constant` plus the sum of `(cost + curvature / 2 * z) * z` over the columns.
    The sides are those of the rows that the method keeps, less the terms of the given inputs.
    """

    constant: Array
    cost: Array
    curvature: Array
    entries: Array  # of the stage's matrix
    levels: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    # For each row on one variable, whether it gives that variable its lower or its upper bound.
    gives_lower: Array
    gives_upper: Array
    is_infeasible: Array


class Form:
    """The structure of a linear or quadratic stage, which all of its scenarios share.

    Args:
        sought: The inputs that are sought together with the variables. The others are given.
        levels: The variables' entries in so many `shared_rows`, which sum over all scenarios.
        open_rows: Rows to which other blocks add terms, so that nothing follows from them here.
    """

    def __init__(
        self,
        original: Stage,
        sought: Array | None = None,
        levels: Entries = _NO_LEVELS,
        shared_rows: int = 0,
        open_rows: Array | None = None,
    ) -> None:
        self.levels, self.variables, self._rows = levels, original.variables, original.rows
        # A copy, so that a form which is kept for its stage does not keep that stage alive.
        self.stage = stage = replace(lifted(original, inputs_count=True))
        self.sought = sought = indices() if sought is None else sought
        row, column, inputs = stage.matrix.row, stage.matrix.column, stage.inputs
        is_own, is_sought = column >= inputs, np.isin(column, sought)
        self._given = np.flatnonzero(~is_own & ~is_sought)
        self._is_open = np.isin(
            np.arange(stage.rows), indices() if open_rows is None else open_rows
        )

        sided = np.isfinite(stage.row_lower.base) | np.isfinite(stage.row_upper.base)
        counts = np.bincount(row[is_own], minlength=stage.rows)
        is_single = (counts == 1) & sided & ~self._is_open
        is_kept = sided & (~is_single | (np.bincount(row[is_sought], minlength=stage.rows) > 0))
        self._singles = np.flatnonzero(is_own & is_single[row])  # their entries
        self.rows = np.flatnonzero(is_kept)
        self._kept = kept = np.flatnonzero((is_own | is_sought) & is_kept[row])
        self._links = np.flatnonzero(is_sought)

        own, node = stage.variables + len(self.rows), np.arange(stage.columns) - inputs
        node[sought] = own + np.arange(len(sought))
        self.graph = Graph(
            stage.variables,
            len(self.rows),
            len(sought) + shared_rows,
            np.append(node[column[kept]], node[levels.column]),
            np.append(
                stage.variables + np.cumsum(is_kept)[row[kept]] - 1, own + len(sought) + levels.row
            ),
            same_sides(stage.row_lower, stage.row_upper)[self.rows],
        )
        self._by_row, self._by_column = sums(row, stage.rows), sums(column, stage.columns)
        self._by_square = sums(stage.squares.forms.column, stage.columns)
        self._given_by_row, self._links_by_row = (
            sums(row[part], stage.rows) for part in (self._given, self._links)
        )

    def at(self, inputs: Array, features: Array) -> Numbers:
        """Return the presolved numbers of these scenarios. `inputs` may have a row for each."""
        stage, count = self.stage, len(features)
        entries = _values(stage.matrix.value, features)
        given = entries[:, self._given] * inputs[..., stage.matrix.column[self._given]]
        shift = summed(self._given_by_row, given)
        row_lower = limits_at(stage.row_lower, -1, features) - shift
        row_upper = limits_at(stage.row_upper, 1, features) - shift
        lower, upper = (
            np.array(limits_at(side, way, features), order="C")
            for side, way in ((stage.lower, -1), (stage.upper, 1))
        )
        is_linked = summed(self._links_by_row, np.abs(entries[:, self._links])) > 0

        rows, coefficients = stage.matrix.row[self._singles], entries[:, self._singles]
        is_bound = np.broadcast_to((coefficients != 0) & ~is_linked[:, rows], (count, len(rows)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = row_lower[:, rows] / coefficients, row_upper[:, rows] / coefficients
        variables = self._single_variables(count)
        gives_lower = _tighten(lower, variables, np.where(coefficients > 0, *ends), is_bound, 1)
        gives_upper = _tighten(upper, variables, np.where(coefficients < 0, *ends), is_bound, -1)
        with np.errstate(invalid="ignore"):
            width = (upper - lower) / (1 + np.abs(lower).clip(max=np.abs(upper)).clip(max=1e20))
        is_fixed = width <= _MEETING
        upper[is_fixed] = lower[is_fixed]

        # A row is at rest if nothing in it can move.
        is_given = np.zeros((count, stage.inputs))
        moving = np.abs(entries) * np.hstack([is_given, ~is_fixed])[:, stage.matrix.column]
        at_rest = (summed(self._by_row, moving) == 0) & ~is_linked & ~self._is_open
        values = np.hstack([is_given, np.where(is_fixed, lower, 0.0)])
        activity = summed(self._by_row, entries * values[:, stage.matrix.column])
        excess = np.maximum(row_lower - activity, activity - row_upper)
        is_broken = at_rest & (excess > _CROSSING * (1 + np.abs(activity) + np.abs(shift)))
        at_rest[:, rows] |= is_bound

        return Numbers(
            *self._objective(features),
            entries,
            _values(self.levels.value, features),
            lower,
            upper,
            np.where(at_rest, -np.inf, row_lower)[:, self.rows],
            np.where(at_rest, np.inf, row_upper)[:, self.rows],
            gives_lower,
            gives_upper,
            (width < -_CROSSING).any(axis=1)
            | is_broken.any(axis=1)
            | (row_lower - row_upper > _CROSSING).any(axis=1),
        )

    def system_entries(self, numbers: Numbers) -> Array:
        """Return the values of the graph's entries."""
        parts = numbers.entries[:, self._kept], numbers.levels
        count = max(map(len, parts))
        return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])

    def solutions(
        self,
        numbers: Numbers,
        inputs: Array,
        variables: Array,
        kept_duals: Array,
        outside: Array | float = 0.0,
    ) -> tuple[Array, Array, Array, Array]:
        """Undo the presolve: return the values, the Lagrangian's gradient, the variables and duals.

        `outside` is what other blocks add to the variables' gradient. The dual of a row that became
        a bound is no larger than the reduced cost asks for, which gives the flattest subgradient.
        """
        stage, count = self.stage, len(variables)
        variables = variables.clip(numbers.lower, numbers.upper)
        columns = np.hstack([np.broadcast_to(inputs, (count, stage.inputs)), variables])
        values = numbers.constant + np.vecdot(
            numbers.cost + numbers.curvature / 2 * columns, columns
        )
        gradient = numbers.cost + numbers.curvature * columns
        gradient[:, stage.inputs :] += outside
        duals = np.zeros((count, stage.rows))
        duals[:, self.rows] = kept_duals

        def reduced() -> Array:
            return gradient - summed(self._by_column, numbers.entries * duals[:, stage.matrix.row])

        own = reduced()[:, stage.matrix.column[self._singles]]
        binds = np.where(own > 0, numbers.gives_lower, numbers.gives_upper)
        coefficients = np.where(binds, numbers.entries[:, self._singles], np.inf)
        duals[:, stage.matrix.row[self._singles]] += own / coefficients
        gradient = reduced()[:, : stage.inputs + self.variables]
        return values, gradient, variables[:, : self.variables], duals[:, : self._rows]

    def _single_variables(self, count: int) -> Array:
        """Return the variable of each row that has but one, as a place among all scenarios'."""
        stage = self.stage
        return (
            stage.matrix.column[self._singles]
            - stage.inputs
            + stage.variables * np.arange(count)[:, None]
        )

    def _objective(self, features: Array) -> tuple[Array, Array, Array]:
        stage, forms = self.stage, self.stage.squares.forms
        slopes, offsets = _values(forms.value, features), _values(stage.squares.offset, features)
        return (
            stage.constant.at(features)[:, 0] + (offsets**2).sum(axis=1),
            _values(stage.cost, features)
            + 2 * summed(self._by_square, slopes * offsets[:, forms.row]),
            2 * summed(self._by_square, slopes**2),
        )


def _values(vector: Affine, features: Array) -> Array:
    return np.ascontiguousarray(vector.at(features)) if vector.slope.nnz else vector.base[None]


def _tighten(bounds: Array, places: Array, ends: Array, is_bound: Array, way: int) -> Array:
    """Move lower (`way` = 1) or upper bounds to the `ends`, and mark one that gave each."""
    flat = bounds.reshape(-1)
    chosen = np.flatnonzero(is_bound & (way * ends > way * flat[places]))
    targets, values = places.ravel()[chosen], ends.ravel()[chosen]
    (np.maximum if way > 0 else np.minimum).at(flat, targets, values)
    giver, is_tightest = np.full(len(flat), -1), values == flat[targets]
    giver[targets[is_tightest]] = chosen[is_tightest]
    marks = np.zeros(places.size, dtype=bool)
    marks[giver[giver >= 0]] = True
    return marks.reshape(places.shape)
