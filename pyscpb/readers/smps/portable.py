"""A linear problem in the forms that all SMPS readers know.

Many take only random right-hand sides, matrix entries and second-stage costs. So a random bound
becomes a row, a row with two sides becomes two rows, and a random constant or first-stage cost
moves into a row that defines one more second-stage column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.readers.smps.lines import INFINITY
from pyscpb.reformulation.problem import Problem


@dataclass(frozen=True)
class Period:
    """A stage as MPS states it: each row has one right-hand side, and no bound is random."""

    rows: list[str]
    kinds: list[str]  # L, G or E for each row
    rhs: Affine
    matrix: Entries  # its columns count from the first period's first
    columns: list[str]
    cost: Affine  # for each of its own columns, as are the bounds
    lower: Array
    upper: Array
    integers: Array
    sources: Array  # the stage's row behind each row


def portable(problem: Problem) -> tuple[Period, Period, float]:
    """Return a linear problem as two such periods, and the objective's constant."""
    first, second = problem.first, problem.second
    rows, columns = _names(problem.second_labels)
    inputs, stray = second.inputs, Affine.join(second.cost[: second.inputs], second.constant)
    settled = stray.base * ~stray.random
    first = replace(first, cost=Affine.fixed(first.cost.base + settled[:inputs]))
    second = _with_bounds_as_rows(second, rows, columns)
    # The time file marks each period by a row and a column, so each needs both.
    first_rows, first_columns = _names(problem.first_labels)
    if not _binding(first).any():
        first = first.with_rows(Entries.fixed(), [-np.inf], [1.0])
        first_rows.append("first_stage")
    if stray.random.any() or not second.variables or not _binding(second).any():
        second = _with_cost_column(second, stray.times(stray.random))
        rows.append("random_cost_definition")
        columns.append("random_cost")
    constant = float(first.constant.base[0] + settled[inputs])
    return _period(first, first_rows, first_columns), _period(second, rows, columns), constant


def _names(labels: Labels) -> tuple[list[str], list[str]]:
    return list(labels.rows), [element.name for element in labels.variables]


def _with_bounds_as_rows(stage: Stage, rows: list[str], columns: list[str]) -> Stage:
    """Turn random bounds into rows, whose names are appended to `rows`."""
    # SCIP leaves a column that enters no row out of the scenarios.
    entries = stage.matrix[_binding(stage)[stage.matrix.row]]
    entries = entries[entries.value.random | (entries.value.base != 0)]
    unused = ~np.isin(np.arange(stage.inputs, stage.columns), entries.column)
    chosen = np.flatnonzero(stage.lower.random | stage.upper.random | unused)
    rows.extend(f"{columns[j]}_bound" for j in chosen)
    entries = Entries.fixed(np.arange(len(chosen)), stage.inputs + chosen, 1.0)
    return replace(
        stage.with_rows(entries, stage.lower[chosen], stage.upper[chosen]),
        lower=Affine.fixed(np.where(stage.lower.random, -np.inf, stage.lower.base)),
        upper=Affine.fixed(np.where(stage.upper.random, np.inf, stage.upper.base)),
    )


def _with_cost_column(stage: Stage, terms: Affine) -> Stage:
    """A free column of cost 1 that equals `terms @ [inputs, 1]`."""
    paying = np.flatnonzero(terms.random[:-1])
    values = Affine.join(terms[paying].times(-1.0), [1.0])
    entries = Entries(np.zeros(len(values), int), np.append(paying, stage.columns), values)
    return stage.with_variables(1.0, -np.inf, np.inf).with_rows(entries, terms[-1:], terms[-1:])


def _sides(stage: Stage) -> tuple[Array, Array]:
    return stage.row_lower.base > -INFINITY, stage.row_upper.base < INFINITY


def _binding(stage: Stage) -> Array:
    """For each row, whether it has a side. The others are not written."""
    return np.logical_or(*_sides(stage))


def _period(stage: Stage, rows: list[str], columns: list[str]) -> Period:
    count, both = stage.rows, Affine.join(stage.row_lower, stage.row_upper)
    same_slope = abs(both.slope[:count] - both.slope[count:]).sum(axis=1) == 0
    equal = (both.base[:count] == both.base[count:]) & same_slope
    has_lower, has_upper = _sides(stage)
    source, upper = np.nonzero(np.column_stack([has_lower, has_upper & ~equal]))
    split = has_lower & has_upper & ~equal

    sides = list(zip(source.tolist(), upper.tolist(), strict=True))
    return Period(
        rows=[rows[i] + (("_lower", "_upper")[side] if split[i] else "") for i, side in sides],
        kinds=["E" if equal[i] else "GL"[side] for i, side in sides],
        rhs=both[source + count * upper],
        matrix=stage.matrix.of_rows(source, count),
        columns=columns,
        cost=stage.cost[stage.inputs :],
        lower=stage.lower.base,
        upper=stage.upper.base,
        integers=stage.integers,
        sources=source,
    )
