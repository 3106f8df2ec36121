"""The time file: which rows and columns belong to which period."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.readers.smps.core import Core
from pyscpb.readers.smps.lines import Comments, Line, Lines

_UNASSIGNED = -1


@dataclass(frozen=True)
class Periods:
    """The periods of a time file, and the one that each row and column of the core belongs to."""

    names: tuple[str, ...]  # in capitals
    of_rows: Array  # the period of each row of the core
    of_columns: Array

    @property
    def second_rows(self) -> Array:
        return self.of_rows == 1

    @property
    def second_columns(self) -> Array:
        return self.of_columns == 1


def read_periods(lines: Lines, core: Core, path: Path) -> Periods:
    """Parse the lines of a time file, in the implicit or the explicit form."""
    periods: list[Line] = []
    stages = {
        "ROWS": np.full(len(core.rows), _UNASSIGNED),
        "COLUMNS": np.full(len(core.columns), _UNASSIGNED),
    }
    section, explicit = "", False
    for line in lines(Comments(core.rows, core.has_column_or_set)):
        if line.header or not section:
            section = line.words[0].upper()
            if not line.header or section not in ("PERIODS", *stages):
                raise line.unsupported()
            explicit = explicit or section in stages
        elif section == "PERIODS":
            periods.append(line)
        else:
            _assign(line, core, section, stages[section], [_name(p.words) for p in periods])
    if not periods:
        raise too_few_periods(path, 0)
    if not explicit:
        return _implicit(periods, core)
    stages["ROWS"][np.array(core.kinds) == "N"] = 0
    for names, stage in zip((core.rows, core.columns), stages.values(), strict=True):
        if (stage == _UNASSIGNED).any():
            missing = list(names)[int(stage.argmin())]
            raise DataError(f"{path} gives no period for {missing}. List every row and column.")
    return Periods(_names(periods, 0), stages["ROWS"], stages["COLUMNS"])


def too_few_periods(path: Path, count: int) -> DataError:
    return DataError(
        f"{path} must name at least two periods under PERIODS, but names {count}. One is enough "
        "only if the stoch file has a CHANCE or an ICC section."
    )


def _name(words: list[str]) -> str:
    return " ".join(" ".join(words).upper().split())


def _names(periods: list[Line], start: int) -> tuple[str, ...]:
    names = tuple(_name(line.words[start:]) for line in periods)
    for period, name in enumerate(names):
        if name in names[:period]:
            raise periods[period].error(f"two periods are named {name}. Give each its own name.")
    return names


def _assign(line: Line, core: Core, section: str, stages: Array, names: list[str]) -> None:
    position = (core.row if section == "ROWS" else core.column)(line, line.words[0])
    period = _name(line.words[1:])
    if period not in names:
        raise line.error(f"{period!r} is not a period listed under PERIODS.")
    if stages[position] not in (_UNASSIGNED, names.index(period)):
        raise line.error(f"{line.words[0]} is given two periods.")
    stages[position] = names.index(period)


def _implicit(periods: list[Line], core: Core) -> Periods:
    for line in periods:
        if len(line.words) < 3:
            raise line.malformed("the period's first column, its first row and its name")
    columns = [core.column(line, line.words[0]) for line in periods]
    rows = [core.row(line, line.words[1]) for line in periods]
    of_rows, of_columns = (
        np.zeros(len(core.rows), dtype=int),
        np.zeros(len(core.columns), dtype=int),
    )
    for k in range(1, len(periods)):
        # An N row marks no place: it may stand anywhere in the core.
        ordered = rows[k - 1] <= rows[k] or "N" in (core.kinds[rows[k - 1]], core.kinds[rows[k]])
        if columns[k - 1] >= columns[k] or not ordered:
            raise periods[k].error(
                "this period must start after the one before it in the core file. "
                "Reorder the core, or list each row and column with PERIODS EXPLICIT."
            )
        of_rows[rows[k] :], of_columns[columns[k] :] = k, k
    return Periods(_names(periods, 2), of_rows, of_columns)
