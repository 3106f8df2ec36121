"""Which columns of a table in long form hold the index, found by their contents."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import islice, product
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import listed
from pyscpb.errors import DataError, warn
from pyscpb.stage.labels import Element
from pyscpb.tables.long_columns import Coded, Columns
from pyscpb.tables.moments import moments_of
from pyscpb.tables.names import folded, spelled
from pyscpb.tables.sheet import quoted

STEP = -1  # in place of a column: the part of the index that the steps of a period fill
_MOST_ASSIGNMENTS = 1000  # of columns to the parts of an index, that are compared


def _keys(cells: Sequence[Any]) -> list[Hashable]:
    """Return what cells are matched by, whatever their spelling, case or form of date."""
    moments = moments_of(cells, str, strict=False)
    return [
        moment or folded(cell.item() if isinstance(cell, np.generic) else cell)
        for cell, moment in zip(cells, moments, strict=True)
    ]


def index_targets(
    table: Columns,
    rows: Array,
    others: list[int],
    indices: list[tuple[Hashable, ...]],
    steps: Array | None,
    first: Element,
) -> Array:
    """Return for each row the place of its index among `indices`, or -1 if it has none there."""
    if len({len(index) for index in indices}) > 1:
        raise DataError(
            f"The long form needs indices of one length, and those of {first.component} differ."
        )
    parts = [Coded.of(part) for part in zip(*indices, strict=True)]
    cells = {column: Coded.of(table.columns[column][rows]) for column in others}
    keys = {column: _keys(coded.cells) for column, coded in cells.items()}
    # For each part of the index, the columns that hold its labels, and each row's label in them.
    options: list[dict[int, Array]] = []
    for part in parts:
        labels = _keys(part.cells)
        is_exact = len(set(labels)) < len(labels)  # such as "a" beside "A"
        known = {
            key: place for place, key in enumerate(map(spelled, part.cells) if is_exact else labels)
        }
        options.append({})
        for column, coded in cells.items():
            codes = np.array(
                [
                    known.get(key, -1)
                    for key in (map(spelled, coded.cells) if is_exact else keys[column])
                ]
            )
            if 2 * len(set(codes[codes >= 0])) > len(known):
                options[-1][column] = codes[coded.codes]
        if steps is not None and steps.max() + 1 == len(known):
            options[-1][STEP] = steps
    place_of = {
        key: place
        for place, key in enumerate(zip(*(part.codes.tolist() for part in parts), strict=True))
    }
    best: tuple[tuple[int, int], Array] | None = None
    for choice in islice(product(*options), _MOST_ASSIGNMENTS):
        if len(set(choice)) == len(choice) and (steps is None or STEP in choice):
            combined = Coded.of(
                list(
                    zip(
                        *(option[k].tolist() for option, k in zip(options, choice, strict=True)),
                        strict=True,
                    )
                )
            )
            targets = (
                np.array([place_of.get(key, -1) for key in combined.cells])[combined.codes]
                if parts
                else np.zeros(len(rows), dtype=int)
            )
            score = len(np.unique(targets[targets >= 0])), int((targets >= 0).sum())
            best = (score, targets) if best is None or score > best[0] else best
    if best is None:
        raise _no_index(table, parts, options, steps, first)
    if len(unknown := np.flatnonzero(best[1] < 0)):
        warn(
            f"{table.where(rows[unknown[0]], 0)}: this row and {len(unknown) - 1:,} more "
            "have an index "
            f"that {first.component} lacks, and are ignored."
        )
    return best[1]


def _no_index(
    table: Columns,
    parts: list[Coded],
    options: list[dict[int, Array]],
    steps: Array | None,
    first: Element,
) -> DataError:
    if steps is not None and not any(STEP in option for option in options):
        sizes = " and ".join(str(len(part.cells)) for part in parts) or "no"
        return DataError(
            f"{table.place} has {steps.max() + 1:,} steps in a period, and the index of "
            f"{first.component} has {sizes} labels. Resample the series, or choose another period."
        )
    part = next(
        (part for part, option in zip(parts, options, strict=True) if not option), parts[-1]
    )
    return DataError(
        f"{table.place} has no column of its own for the labels "
        f"{listed([quoted(spelled(cell)) for cell in part.cells])} "
        f"of {first.component}. Each part of its index needs one."
    )
