"""The time file: which rows and columns belong to the second stage."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import DataError
from pyscpb.smps.comments import Comments
from pyscpb.smps.core import Core
from pyscpb.smps.lines import Line, Lines

_UNASSIGNED = -1


@dataclass(frozen=True)
class Periods:
    names: tuple[str, ...]  # the two, in capitals
    second_rows: Array  # Boolean, for each row of the core
    second_columns: Array


def read_periods(lines: Lines, core: Core, path: Path) -> Periods:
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
            if len(periods) > 2:
                raise line.error(
                    "a third period starts here, and a problem with more than two stages is not "
                    "supported. Merge the later periods into the second to solve a relaxation."
                )
        else:
            _assign(line, core, section, stages[section], [_name(p.words) for p in periods])
    if len(periods) < 2:
        raise DataError(f"{path} must name two periods under PERIODS, but names {len(periods)}.")
    if not explicit:
        return _implicit(periods[0], periods[1], core)
    stages["ROWS"][np.array(core.kinds) == "N"] = 0
    for names, stage in zip((core.rows, core.columns), stages.values(), strict=True):
        if (stage == _UNASSIGNED).any():
            missing = list(names)[int(stage.argmin())]
            raise DataError(f"{path} gives no period for {missing}. List every row and column.")
    return Periods(_names(periods, 0), stages["ROWS"] == 1, stages["COLUMNS"] == 1)


def _name(words: list[str]) -> str:
    return " ".join(" ".join(words).upper().split())


def _names(periods: list[Line], start: int) -> tuple[str, ...]:
    names = tuple(_name(line.words[start:]) for line in periods)
    if names[0] == names[1]:
        raise periods[1].error(f"both periods are named {names[0]}. Give each its own name.")
    return names


def _assign(line: Line, core: Core, section: str, stages: Array, names: list[str]) -> None:
    position = (core.row if section == "ROWS" else core.column)(line, line.words[0])
    period = _name(line.words[1:])
    if period not in names:
        raise line.error(f"{period!r} is not a period listed under PERIODS.")
    if stages[position] not in (_UNASSIGNED, names.index(period)):
        raise line.error(f"{line.words[0]} is given two periods.")
    stages[position] = names.index(period)


def _implicit(first: Line, second: Line, core: Core) -> Periods:
    for line in (first, second):
        if len(line.words) < 3:
            raise line.malformed("the period's first column, its first row and its name")
    columns = [core.column(line, line.words[0]) for line in (first, second)]
    rows = [core.row(line, line.words[1]) for line in (first, second)]
    # An N row marks no place: it may stand anywhere in the core.
    ordered = rows[0] <= rows[1] or "N" in (core.kinds[rows[0]], core.kinds[rows[1]])
    if columns[0] >= columns[1] or not ordered:
        raise second.error(
            "the second period must start after the first in the core file. Reorder the core, "
            "or list each row and column with PERIODS EXPLICIT."
        )
    return Periods(
        _names([first, second], 2),
        np.arange(len(core.rows)) >= rows[1],
        np.arange(len(core.columns)) >= columns[1],
    )
