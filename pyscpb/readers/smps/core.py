"""The core file: one linear program in MPS format."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.errors import listed, warn
from pyscpb.readers.smps import limits
from pyscpb.readers.smps.lines import SENSES, Comments, Line, Lines, as_number, is_marker, unquoted

_VALUED_BOUNDS = ("UP", "LO", "FX", "LI", "UI")
_PLAIN_BOUNDS = ("FR", "MI", "PL", "BV")


@dataclass(frozen=True)
class Core:
    """The program as the file states it. Rows include the objective and the other N rows."""

    rows: dict[str, int] = field(default_factory=dict)
    kinds: list[str] = field(default_factory=list)  # N, L, G or E for each row
    columns: dict[str, int] = field(default_factory=dict)
    entry_rows: array[int] = field(default_factory=lambda: array("i"))
    entry_columns: array[int] = field(default_factory=lambda: array("i"))
    entry_values: array[float] = field(default_factory=lambda: array("d"))
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integers: dict[int, int] = field(default_factory=dict)  # the line that makes each one so
    sets: dict[str, str] = field(default_factory=dict)  # by section, in capitals
    objective: int = -1
    sign: float = 1.0

    def row(self, line: Line, name: str) -> int:
        """Return the number of the row that a line names, or raise that line's error."""
        if name not in self.rows:
            raise line.error(f"the core file has no row {name!r}.")
        return self.rows[name]

    def column(self, line: Line, name: str) -> int:
        """Return the number of the column that a line names, or raise that line's error."""
        if name not in self.columns:
            raise line.error(f"the core file has no column {name!r}.")
        return self.columns[name]

    def has_column_or_set(self, name: str) -> bool:
        return name in self.columns or name.upper() in self.sets.values()

    @property
    def has_spaces(self) -> bool:
        """Tell whether a name holds a space, which only the fixed format allows."""
        return any(" " in name for names in (self.rows, self.columns) for name in names)


def read_core(lines: Lines) -> Core:
    """Parse the lines of a core file."""
    parser = _CoreParser()
    return parser.read(lines(Comments(parser.core.rows, parser.core.has_column_or_set)))


class _CoreParser:
    def __init__(self) -> None:
        self.core = Core()
        self.sign = 1.0
        self.objective: Line | None = None
        self.marked = False  # between INTORG and INTEND
        self.column = -1  # that of the latest line
        self.filled: set[int] = set()  # the rows in that column's latest run of lines
        self.resumed: dict[int, Line] = {}  # where a column first goes on after another one
        self.zero_rows, self.zero_columns = array("i"), array("i")  # entries that are stated as 0
        self.bound_sets: dict[tuple[str, int], str] = {}  # the set behind each side of a column

    def read(self, lines: Iterator[Line]) -> Core:
        sections: dict[str, Callable[[Line], None]] = {
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._entries,
            "RHS": lambda line: self._sides(line, "RHS", self.core.rhs),
            "RANGES": lambda line: self._sides(line, "RANGES", self.core.ranges),
            "BOUNDS": self._bound,
        }
        handle = None
        for line in lines:
            if handle and not line.header:
                handle(line)
                continue
            name = line.words[0].upper()
            if not line.header or name not in sections:
                raise line.unsupported()
            handle = sections[name]
            if name.startswith("OBJ") and line.words[1:]:
                handle(Line(line.path, line.number, line.words[1:]))
        self._check_resumed_columns()
        self._check_starred_columns()
        self._default_bounds()
        return replace(self.core, objective=self._objective_row(), sign=self.sign)

    def _objective_row(self) -> int:
        kinds = self.core.kinds
        if self.objective is None:
            return kinds.index("N") if "N" in kinds else -1
        row = self.core.row(self.objective, " ".join(self.objective.words))
        if kinds[row] != "N":
            raise self.objective.error("OBJNAME must name a row of type N.")
        return row

    def _sense(self, line: Line) -> None:
        if len(line.words) != 1 or line.words[0].upper() not in SENSES:
            raise line.malformed("MIN or MAX")
        self.sign = SENSES[line.words[0].upper()]

    def _objective(self, line: Line) -> None:
        self.objective = line

    def _add(self, line: Line, names: dict[str, int], name: str) -> None:
        names[line.name(name)] = len(names)
        line.limit(len(self.core.rows) + len(self.core.columns), limits.NAMES, "rows and columns")

    def _row(self, line: Line) -> None:
        if len(line.words) != 2 or line.words[0].upper() not in ("N", "L", "G", "E"):
            raise line.malformed("N, L, G or E and the name of a row")
        kind, name = line.words
        if name in self.core.rows:
            raise line.error(f"the row {name} is declared twice.")
        self._add(line, self.core.rows, name)
        self.core.kinds.append(kind.upper())

    def _entries(self, line: Line) -> None:
        core, words = self.core, line.words
        if len(words) > 2 and words[-2] not in core.rows and is_marker(words):
            if unquoted(words[-1]) not in ("INTORG", "INTEND"):
                raise line.error(
                    f"the marker {words[-1]} is not supported, only INTORG and INTEND."
                )
            self.marked = unquoted(words[-1]) == "INTORG"
            return
        if len(words) not in (3, 5):
            raise line.malformed("a column, then one or two pairs of a row and a number")
        if core.columns.get(words[0]) != self.column:
            self._turn_to_column(line, words[0])
        column = self.column
        if self.marked:
            core.integers.setdefault(column, line.number)
        for name, word in zip(words[1::2], words[2::2], strict=True):
            row, value = core.row(line, name), line.value(word)
            if row in self.filled:
                raise line.error(f"the column {words[0]} has two entries in the row {name}.")
            self.filled.add(row)
            if value:
                core.entry_rows.append(row)
                core.entry_columns.append(column)
                core.entry_values.append(value)
            else:
                self.zero_rows.append(row)
                self.zero_columns.append(column)
        line.limit(len(core.entry_values), limits.ENTRIES, "nonzeros")

    def _turn_to_column(self, line: Line, name: str) -> None:
        """A column's place, and whether it is integer, are settled by its first lines."""
        core = self.core
        if name not in core.columns:
            self._add(line, core.columns, name)
        elif self.marked and core.columns[name] not in core.integers:
            raise line.error(
                f"the column {name} began as continuous, and goes on between integer markers. "
                "Keep its lines on one side of them."
            )
        else:
            self.resumed.setdefault(core.columns[name], line.bare())
        self.column, self.filled = core.columns[name], set()

    def _check_resumed_columns(self) -> None:
        """An entry may be repeated in two runs of a column's lines, which `filled` cannot see."""
        if not self.resumed:
            return
        core = self.core
        columns = np.asarray(core.entry_columns + self.zero_columns, dtype=np.int64)
        places = np.sort(columns * len(core.rows) + np.asarray(core.entry_rows + self.zero_rows))
        repeated = places[1:][places[1:] == places[:-1]]
        if len(repeated):
            column, row = divmod(int(repeated[0]), len(core.rows))
            raise self.resumed[column].error(
                f"the column {list(core.columns)[column]}, which goes on here, has two entries in "
                f"the row {list(core.rows)[row]}."
            )

    def _check_starred_columns(self) -> None:
        """`*X` beside `X` is more often a line of `X` that was meant to be commented out."""
        columns = self.core.columns
        starred = (name for name in columns if name.startswith("*"))
        if names := [name for name in starred if name.lstrip("*") in columns or name == "*"]:
            warn(
                f"Indented lines that start with * are read as columns: {listed(names)}. "
                "If they are comments, move the * to the first column."
            )

    def _set(self, line: Line, section: str, name: str) -> None:
        first = self.core.sets.setdefault(section, name.upper())
        if first != name.upper():
            raise line.error(
                f"a second {section} set, {name}, is not supported. Keep either it or {first}."
            )

    def _sides(self, line: Line, section: str, values: dict[int, float]) -> None:
        words = line.words
        if not 2 <= len(words) <= 5:
            raise line.malformed("a set's name, then one or two pairs of a row and a number")
        if len(words) % 2:
            self._set(line, section, words[0])
            words = words[1:]
        for name, word in zip(words[::2], words[1::2], strict=True):
            row, value = self.core.row(line, name), line.bound(word)
            kind = self.core.kinds[row]
            if values.setdefault(row, value) != value:
                raise line.error(f"the row {name} has two values in {section}.")
            if section == "RANGES" and kind == "N":
                raise line.error(f"the row {name} is of type N and cannot have a range.")
            rhs = self.core.rhs.get(row, 0.0)
            lifted = kind == ("L" if rhs > 0 else "G") and row not in self.core.ranges
            if math.isinf(rhs) and not lifted:
                raise line.error(f"the row {name} cannot have an infinite right-hand side.")

    def _bound(self, line: Line) -> None:
        core, kind, words = self.core, line.words[0].upper(), line.words[1:]
        if kind not in _VALUED_BOUNDS + _PLAIN_BOUNDS:
            meaning = " (semi-continuous)" if kind == "SC" else ""
            raise line.error(f"the bound type {line.words[0]}{meaning} is not supported.")
        # The set's name is optional, and so is a number after a type that needs none.
        valued = kind in _VALUED_BOUNDS or len(words) == 3
        if len(words) == 2 and words[1] not in core.columns:
            valued = valued or as_number(words[1]) is not None
        names = words[:-1] if valued else words
        if len(names) not in (1, 2):
            raise line.malformed("a bound type, a set's name, a column and a number")
        value = line.bound(words[-1]) if valued else 0.0
        column = core.column(line, names[-1])
        if len(names) == 2:
            core.sets.setdefault("BOUNDS", line.name(names[0]).upper())
        if kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            lower = {"FR": -math.inf, "MI": -math.inf, "BV": 0.0}.get(kind, value)
            self._set_bound(line, names, "lower", lower)
        if kind in ("UP", "UI", "FX", "FR", "PL", "BV"):
            upper = {"FR": math.inf, "PL": math.inf, "BV": 1.0}.get(kind, value)
            self._set_bound(line, names, "upper", upper)
        if kind in ("LI", "UI", "BV"):
            core.integers.setdefault(column, line.number)
        if core.lower.get(column) == math.inf or core.upper.get(column) == -math.inf:
            raise line.error(f"no value of {names[-1]} meets this infinite bound.")

    def _set_bound(self, line: Line, names: list[str], side: str, value: float) -> None:
        """Set one bound of a column. `names` holds the set's name, if any, and the column's.

        Some writers give every bound a set of its own. Sets that disagree are alternatives instead.
        """
        bounds = self.core.lower if side == "lower" else self.core.upper
        column = self.core.columns[names[-1]]
        if len(names) == 2:
            own = line.name(names[0]).upper()
            other = self.bound_sets.setdefault((side, column), own)
            if other != own and bounds[column] != value:
                raise line.error(
                    f"a second BOUNDS set, {names[0]}, gives {names[-1]} the {side} bound "
                    f"{value:g}, and {other} gives it {bounds[column]:g}. Keep one of the two."
                )
        bounds[column] = value

    def _default_bounds(self) -> None:
        """Apply two customs for missing bounds, with a warning, since solvers differ on them."""
        core, names = self.core, list(self.core.columns)
        negative = [j for j, value in core.upper.items() if value < 0 and j not in core.lower]
        binary = [j for j in core.integers if j not in core.lower and j not in core.upper]
        core.lower.update(dict.fromkeys(negative, -math.inf))
        core.upper.update(dict.fromkeys(binary, 1.0))
        for columns, custom in (
            (negative, "A column with only a negative upper bound is read as unbounded below"),
            (binary, "An integer column with no bound is read as binary"),
        ):
            if columns:
                warn(f"{custom}: {listed([names[j] for j in columns])}. State it in BOUNDS.")
