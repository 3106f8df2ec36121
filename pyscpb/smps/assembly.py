"""Splitting the core, with its random numbers, into two stages."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array, indices
from pyscpb.common.phrases import listed
from pyscpb.errors import DataError, warn
from pyscpb.problem import Problem
from pyscpb.sampling.sampler import Sampler
from pyscpb.smps.chances import Chances
from pyscpb.smps.core import Core
from pyscpb.smps.periods import Periods
from pyscpb.smps.randomness import Change
from pyscpb.smps.targets import Targets
from pyscpb.stage.affine import Affine, Entries
from pyscpb.stage.labels import Element, Labels
from pyscpb.stage.stage import Stage


def check_columns(periods: Periods, time_path: Path, needs_recourse: bool) -> None:
    for name, count in (
        ("first", (~periods.second_columns).sum()),
        ("second", periods.second_columns.sum()),
    ):
        if not count and (needs_recourse or name == "first"):
            raise DataError(f"{time_path} gives the {name} stage no column. Each stage needs one.")


def assemble(
    targets: Targets, periods: Periods, sampler: Sampler, changes: list[Change], chances: Chances
) -> Problem:
    core, width = targets.core, sampler.size
    late = periods.second_columns
    columns = np.flatnonzero(~late), np.flatnonzero(late)
    order, inputs = np.concatenate(columns), len(columns[0])

    entries = _entries(targets, changes, width)
    cost = _cost(entries[entries.row == core.objective], len(late)).times(core.sign)[order]
    rows = _rows(core, periods, entries)
    lower, upper = _bounds(core, changes, width)
    rhs = _changed(_dense(core.rhs, len(core.rows), 0.0), _by_row(changes, "RHS"), width)
    row_lower, row_upper = _sides(core, rhs, changes, width)
    constant = rhs[indices([core.objective])].times(-core.sign)

    # A random cost is paid once it is known, even if a first-stage variable incurs it.
    paid_late = cost.random | late[order]
    costs = Affine.fixed((cost.base * ~paid_late)[:inputs]), cost.times(paid_late)
    constants = Affine.fixed(constant.base * ~constant.random), constant.times(constant.random)
    row_names, column_names, place = list(core.rows), list(core.columns), order.argsort()
    stages, labels = [], []
    for k in (0, 1):
        part = entries[np.isin(entries.row, rows[k])]
        stages.append(
            Stage(
                inputs=k * inputs,
                cost=costs[k],
                constant=constants[k],
                lower=lower[columns[k]],
                upper=upper[columns[k]],
                matrix=Entries(rows[k].searchsorted(part.row), place[part.column], part.value),
                row_lower=row_lower[rows[k]],
                row_upper=row_upper[rows[k]],
                integers=np.flatnonzero(np.isin(columns[k], list(core.integers))),
            )
        )
        elements = tuple(Element(column_names[j], column_names[j]) for j in columns[k])
        labels.append(Labels(elements, tuple(row_names[i] for i in rows[k])))
    return Problem(
        stages[0],
        stages[1],
        sampler,
        labels[0],
        labels[1],
        core.sign,
        requirements=chances.requirements(rows[1]),
    )


def _dense(values: dict[int, float], length: int, default: float) -> Array:
    dense = np.full(length, default)
    dense[list(values)] = list(values.values())
    return dense


def _by_row(changes: list[Change], kind: str) -> list[tuple[int, Change]]:
    return [(change.target.row, change) for change in changes if change.target.kind == kind]


def _changed(base: Array, changes: Iterable[tuple[int, Change]], width: int) -> Affine:
    places, positions, slopes = [], [], []
    for place, change in changes:
        base[place] = change.base
        if change.slope:
            places.append(place)
            positions.append(change.position)
            slopes.append(float(change.slope))
    where = indices(places), indices(positions)
    return Affine(base, sp.csr_array((np.array(slopes), where), shape=(len(base), width)))


def _entries(targets: Targets, changes: list[Change], width: int) -> Entries:
    """The matrix with the objective's row, and with the entries that only the stoch file has."""
    core = targets.core
    rows: list[int] = []
    placed, columns = [], []
    for row, change in _by_row(changes, "ENTRY"):
        place = targets.entry(change.target)
        if place is None:
            place = len(core.entry_values) + len(rows)
            rows.append(row)
            columns.append(change.target.column)
        placed.append((place, change))
    return Entries(
        np.concatenate([core.entry_rows, indices(rows)]),
        np.concatenate([core.entry_columns, indices(columns)]),
        _changed(np.concatenate([core.entry_values, np.zeros(len(rows))]), placed, width),
    )


def _cost(entries: Entries, length: int) -> Affine:
    source = np.full(length, len(entries))
    source[entries.column] = np.arange(len(entries))
    return Affine.join(entries.value, [0.0])[source]


def _rows(core: Core, periods: Periods, entries: Entries) -> tuple[Array, Array]:
    """The rows of each stage. A row that holds a second-stage column can only hold there."""
    constraint = np.array(core.kinds) != "N"
    late = periods.second_rows.copy()
    late[entries.row[periods.second_columns[entries.column]]] = True
    moved = constraint & late & ~periods.second_rows
    if moved.any():
        names = [name for name, is_moved in zip(core.rows, moved, strict=True) if is_moved]
        warn(
            "Rows of the first period hold second-stage columns, and are read as rows of the "
            f"second stage: {listed(names)}. Check the time file."
        )
    return np.flatnonzero(constraint & ~late), np.flatnonzero(constraint & late)


def _bounds(core: Core, changes: list[Change], width: int) -> tuple[Affine, ...]:
    return tuple(
        _changed(
            _dense(stated, len(core.columns), default),
            [(c.target.column, c) for c in changes if c.target.kind in (kind, "FX")],
            width,
        )
        for kind, stated, default in (("LO", core.lower, 0.0), ("UP", core.upper, np.inf))
    )


def _sides(core: Core, rhs: Affine, changes: list[Change], width: int) -> tuple[Affine, Affine]:
    """A row reaches from its right-hand side by its range's size, either down or up."""
    kinds, changed = np.array(core.kinds), _by_row(changes, "RANGES")
    ranges = np.where(kinds == "E", 0.0, np.inf)
    ranges[list(core.ranges)] = list(core.ranges.values())
    negative = ranges < 0
    for row, change in changed:
        negative[row] = change.negative
    size = _changed(ranges, changed, width).times(np.where(negative, -1.0, 1.0))
    down = (kinds == "L") | ((kinds == "E") & negative)
    return _moved(rhs, size, down, -1.0), _moved(rhs, size, ~down, 1.0)


def _moved(rhs: Affine, size: Affine, chosen: Array, direction: float) -> Affine:
    endless = chosen & np.isinf(size.base)
    base = np.where(endless, 0.0, rhs.base) + direction * np.where(chosen, size.base, 0.0)
    slope = sp.diags_array(1.0 * ~endless) @ rhs.slope
    slope = sp.csr_array(slope + sp.diags_array(direction * chosen) @ size.slope)
    slope.eliminate_zeros()
    return Affine(base, slope)
