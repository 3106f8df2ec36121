"""Building a two-stage problem from the core and the stoch file's random numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import DataError, ModelError, listed, warn
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.labels import Element, Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.readers.compiled import CompiledDefinition
from pyscpb.readers.smps.chances import Chances
from pyscpb.readers.smps.core import Core
from pyscpb.readers.smps.periods import Periods
from pyscpb.readers.smps.stoch import Group, RandomValue
from pyscpb.readers.smps.targets import BOUNDS, Target, Targets
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite, Marginals, Source


@dataclass(frozen=True, slots=True)
class Change:
    """A number of the core that the stoch file replaces, by `base + slope * scenario[position]`."""

    target: Target
    base: float
    slope: float = 0.0
    position: int = 0
    negative: bool = False  # of a range, whose sign never changes


def sampler_and_changes(
    groups: list[Group], core: Core, periods: Periods
) -> tuple[Sampler, list[Change]]:
    """Return the distribution of a two-period stoch file, and where each of its values enters."""
    sources: list[Source] = []
    continuous: list[object] = []
    names: list[str] = []
    changes = []
    # The continuous values go last and share one source, which draws a family in one call.
    for group in sorted(groups, key=lambda group: isinstance(group.source, Marginals)):
        kept = []
        for k, (value, low, high) in enumerate(zip(group.values, *_support(group), strict=True)):
            first_stage = _in_first_stage(value.target, core, periods)
            if low < high:
                _check_timing(value, group, first_stage, core)
            negative = value.target.kind == "RANGES" and _is_negative(value, low, high)
            if first_stage and low == high:  # scenarios often restate the first stage's data
                number = value.base + value.slope * low
                changes.append(Change(value.target, number, negative=negative))
                continue
            changes.append(Change(value.target, value.base, value.slope, len(names), negative))
            names.append(value.name)
            kept.append(k)
        if isinstance(group.source, Marginals):
            continuous.extend(group.source.distributions if kept else [])
        elif kept and len(kept) == len(group.values):
            sources.append(group.source)
        elif kept:
            sources.append(Finite(group.source.values.take(kept, 1), group.source.probabilities))
    if continuous:
        sources.append(Marginals(continuous))
    return Sampler(tuple(sources), tuple(names), input_notes=notes_on(groups)), changes


def with_uncertain_rows_last(periods: Periods, groups: list[Group], chances: Chances) -> Periods:
    """Split the only period of a chance-constrained program in two.

    Every column is decided before the draw. The rows that are random or limited are checked after.
    """
    targets = [value.target for group in groups for value in group.values]
    of_rows = periods.of_rows.copy()
    of_rows[[target.row for target in targets if target.kind not in BOUNDS]] = 1
    of_rows[[row for _, requirement in chances.found for row in requirement.rows]] = 1
    return replace(periods, of_rows=of_rows)


def change_of(group: Group, place: int, position: int) -> Change:
    """Return how one of a group's values enters, if it has this position among all."""
    value = group.values[place]
    ends = (end[place] for end in _support(group))
    negative = value.target.kind == "RANGES" and _is_negative(value, *ends)
    return Change(value.target, value.base, value.slope, position, negative)


def notes_on(groups: list[Group]) -> tuple[str, ...]:
    """Return a note for the result, if any probabilities had to be scaled to sum to 1."""
    sums = [group.rounded_sum for group in groups if group.rounded_sum]
    if not sums:
        return ()
    return (f"Probabilities in the stoch file sum to {listed(sums)}. They are scaled to sum to 1.",)


def _support(group: Group) -> tuple[Array, Array]:
    if isinstance(group.source, Marginals):
        return group.source.box()
    return group.source.values.min(axis=0), group.source.values.max(axis=0)


def _in_first_stage(target: Target, core: Core, periods: Periods) -> bool:
    if target.kind in BOUNDS or (target.kind == "ENTRY" and target.row == core.objective):
        return not periods.second_columns[target.column]
    if target.kind == "ENTRY" and periods.second_columns[target.column]:
        return False
    return target.row == core.objective or not periods.second_rows[target.row]


def _check_timing(value: RandomValue, group: Group, first_stage: bool, core: Core) -> None:
    if group.early:
        raise group.early.error(
            f"{value.name} is random in the first period, before the decision, which makes more "
            "than two stages. Name the second period if it becomes known after the decision."
        )
    is_cost = value.target.kind not in BOUNDS and value.target.row == core.objective
    if first_stage and not is_cost:
        raise value.line.error(
            f"{value.name} is random but belongs to the first stage. If it must hold in every "
            "scenario, state it as a row of the second period."
        )


def _is_negative(value: RandomValue, low: float, high: float) -> bool:
    ends = value.base + (value.slope * np.array([low, high]) if value.slope else np.zeros(2))
    if ends.min() < 0 < ends.max():
        raise value.line.error(
            f"{value.name} takes both signs, which is not supported for a range. "
            "Write the row as two rows with random right-hand sides."
        )
    return bool(ends.min() < 0)


def check_columns(periods: Periods, time_path: Path, needs_recourse: bool) -> None:
    """Refuse a time file that leaves a stage without the columns that it needs."""
    for name, count in (
        ("first", (~periods.second_columns).sum()),
        ("second", periods.second_columns.sum()),
    ):
        if not count and (needs_recourse or name == "first"):
            raise DataError(f"{time_path} gives the {name} stage no column. Each stage needs one.")


def assemble(
    targets: Targets, periods: Periods, sampler: Sampler, changes: list[Change], chances: Chances
) -> Problem:
    """Split the core into its two stages, with the `changes` as their random numbers."""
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
    """Return the rows' two sides. A row reaches from its right-hand side by its range's size."""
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


class FileDefinition(CompiledDefinition):
    """The source of a program that was read from SMPS files."""

    def add_random(self, target: Any, distribution: Any, replace: bool) -> None:
        raise ModelError("A program read from SMPS takes its distributions from the stoch file.")

    def names_of(self, component: Any) -> list[str]:
        raise ModelError(f"A program read from SMPS knows things by name, not as {component!r}.")
