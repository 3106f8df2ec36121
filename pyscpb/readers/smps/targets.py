"""The numbers of the core that a line of the stoch file can make random."""

from __future__ import annotations

import math
import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.readers.smps.core import Core
from pyscpb.readers.smps.lines import Line, as_number

BOUNDS = ("UP", "LO", "FX")
# Stoch files often name a set otherwise than their core. Any other name may be a mistyped column.
_USUAL_SETS = {"RHS": re.compile(r".*RHS.*|RIGHT.*|B"), "RANGES": re.compile(r"(RANGE|RNG).*")}


class Target(NamedTuple):
    """One number of the core: a matrix entry, a cost, a right-hand side, a range or a bound."""

    kind: str  # ENTRY, RHS, RANGES or one of BOUNDS
    row: int = -1
    column: int = -1

    def slots(self) -> tuple[Target, ...]:
        """Return the single numbers that the target sets, of which FX has two."""
        if self.kind == "FX":
            return self._replace(kind="LO"), self._replace(kind="UP")
        return (self,)


class Targets:
    """Finds the target that a line of the stoch file names, and its value in the core."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self._rows, self._columns = list(core.rows), list(core.columns)

    def starts_entry(self, words: list[str]) -> bool:
        """Tell whether a first word such as UP or SC is a column's name, and not a code."""
        return len(words) > 1 and words[0] in self.core.columns and words[1] in self.core.rows

    def split(self, line: Line) -> tuple[Target, list[str]]:
        """Return a line's first target, and the words after it, of which there is at least one."""
        words = line.words
        if len(words) < 3:
            raise line.malformed("a column or RHS, a row and a number")
        if words[0].upper() in BOUNDS and not self.starts_entry(words):
            unnamed = words[2] not in self.core.columns and as_number(words[2]) is not None
            start = 2 if unnamed or len(words) == 3 else 3
            column = self.core.column(line, words[start - 1])
            return Target(words[0].upper(), column=column), words[start:]
        return self.in_row(line, words[1]), words[2:]

    def in_row(self, line: Line, row_name: str) -> Target:
        """Return the target in this row of the column or set that the line begins with."""
        core, name = self.core, line.words[0]
        kind = self._kind(line, name)
        row = core.row(line, row_name)
        if core.kinds[row] == "N" and (row != core.objective or kind == "RANGES"):
            raise line.error(f"a random value has no effect on {row_name}, a row of type N.")
        if kind == "RANGES" and math.isinf(core.rhs.get(row, 0.0)):
            raise line.error(f"{row_name} has an infinite right-hand side and takes no range.")
        return Target(kind, row, core.columns.get(name, -1))

    def name(self, target: Target) -> str:
        """Return the name of a target's random value, such as `RHS[demand]`."""
        if target.kind in BOUNDS:
            return f"{target.kind}[{self._columns[target.column]}]"
        owner = self._columns[target.column] if target.kind == "ENTRY" else target.kind
        return f"{owner}[{self._rows[target.row]}]"

    def entry(self, target: Target) -> int | None:
        """Return the position of a matrix entry or a cost among the core's nonzeros, or None."""
        keys, order = self._sorted_entries
        key = target.column * len(self._rows) + target.row
        place = keys.searchsorted(key)
        return int(order[place]) if place < len(keys) and keys[place] == key else None

    def core_value(self, target: Target) -> float:
        """Return the number that the core file gives a target, or its default."""
        core = self.core
        if target.kind == "ENTRY":
            position = self.entry(target)
            return 0.0 if position is None else core.entry_values[position]
        if target.kind in BOUNDS:
            lower, upper = core.lower.get(target.column, 0.0), core.upper.get(target.column, np.inf)
            fixed = lower if lower == upper else math.nan
            return {"LO": lower, "UP": upper, "FX": fixed}[target.kind]
        if target.kind == "RHS":
            return core.rhs.get(target.row, 0.0)
        return core.ranges.get(target.row, 0.0 if core.kinds[target.row] == "E" else math.inf)

    @cached_property
    def _sorted_entries(self) -> tuple[Array, Array]:
        keys = np.asarray(self.core.entry_columns, dtype=np.int64) * len(self._rows)
        keys += np.asarray(self.core.entry_rows)
        order = keys.argsort(kind="stable")
        return keys[order], order

    def _kind(self, line: Line, name: str) -> str:
        sets, capitals = self.core.sets, name.upper()
        kinds = [kind for kind in _USUAL_SETS if sets.get(kind) == capitals]
        if name in self.core.columns:
            kinds = ["ENTRY", *(kinds if name == capitals else [])]
        kinds = kinds or [kind for kind, usual in _USUAL_SETS.items() if usual.fullmatch(capitals)]
        if len(kinds) > 1:
            raise line.error(f"{name} names more than one column or set in the core. Rename one.")
        if not kinds:
            raise line.error(
                f"the core file has no column or set {name!r}. Write RHS for a right-hand side, "
                "and start the line of a random bound with UP, LO or FX."
            )
        return kinds[0]
