"""Writing a linear problem and its scenarios as SMPS files."""

from __future__ import annotations

import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError, LimitError, ModelError
from pyscpb.core.files import PathLike, check_writable, checked_path, write_atomically
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.readers.smps import limits
from pyscpb.readers.smps.chances import sections, with_means_as_shortfalls
from pyscpb.readers.smps.lines import INFINITY, KEYWORDS, TITLES, as_number
from pyscpb.readers.smps.portable import Period, portable
from pyscpb.readers.smps.targets import BOUNDS
from pyscpb.reformulation.problem import Problem

OBJECTIVE, RHS, BOUND_SET, MARKER = "OBJ", "RHS", "BND", "MARKER"
_RESERVED = {OBJECTIVE, RHS, BOUND_SET, MARKER, "BL", "SC", *BOUNDS, *KEYWORDS, *TITLES}
# Spaces end a name, quotes mark keywords, and * and $ start comments.
_UNSAFE = re.compile(r"""[^!-~]|['"*$]""")
# SCIP takes a row that contains one of these for the objective, and such a column for the RHS.
_LIKE_OBJECTIVE = re.compile("OBJ|obj|MINI")
_LIKE_RHS = re.compile("^(RHS|rhs|RIGHT$)")
_LONGEST = limits.NAME_CHARACTERS - 15  # leaves room for what other solvers and we append

_STEM = "problem"
_PERIODS = ("STAGE1", "STAGE2")
_SHORTEST_LINE = 26  # bytes: three fields in their fixed places, and the line's end
_MOST_NUMBERS = 20_000_000  # scenarios times random values; more would not fit in a file


def row_names(names: Sequence[str]) -> list[str]:
    """Return distinct names for rows, which other readers of MPS cannot misread."""
    return _distinct(names, _LIKE_OBJECTIVE)


def column_names(names: Sequence[str]) -> list[str]:
    """Return distinct names for columns, which other readers of MPS cannot misread."""
    return _distinct(names, _LIKE_RHS)


def _distinct(names: Sequence[str], misleading: re.Pattern[str]) -> list[str]:
    """A distinct name for each. Those that need no change keep theirs."""
    cleaned = [misleading.sub(lambda match: match[0].title(), _cleaned(name)) for name in names]
    keepers: dict[str, int] = {}
    for position, (name, clean) in enumerate(zip(names, cleaned, strict=True)):
        if name == clean:
            keepers.setdefault(name, position)
    copies: dict[str, int] = {}
    for position, clean in enumerate(cleaned):
        while keepers.setdefault(cleaned[position], position) != position:
            copies[clean] = copies.get(clean, 1) + 1
            cleaned[position] = f"{clean}_{copies[clean]}"
    return cleaned


def _cleaned(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    clean = _UNSAFE.sub("_", "".join(letters).replace("'", "").replace('"', ""))[:_LONGEST]
    if not clean or clean.upper() in _RESERVED or as_number(clean) is not None:
        return f"{clean}_"
    return clean


@dataclass(frozen=True)
class _Table:
    """Every number but the bounds, column by column. The objective is row 0, the RHS comes last."""

    rows: list[str]
    columns: list[str]
    entries: Entries

    def lines(self, values: Array) -> Iterator[str]:
        wrong = ~(np.abs(values) < INFINITY)
        if wrong.any():
            k = wrong.argmax()
            raise ModelError(
                f"{self.columns[self.entries.column[k]]} in the row "
                f"{self.rows[self.entries.row[k]]} is {values[k]:g}, which an SMPS file cannot "
                f"hold: sizes from {INFINITY:g} count as infinite. Rescale the model."
            )
        places = zip(self.entries.column.tolist(), self.entries.row.tolist(), strict=True)
        for (column, row), value in zip(places, values.tolist(), strict=True):
            yield _line("", self.columns[column], self.rows[row], _number(value))


def write_problem(problem: Problem, folder: PathLike, scenarios: Array, weights: Array) -> None:
    """Write problem.cor, problem.tim and problem.sto. `scenarios` has a row of values for each."""
    _check(problem, scenarios, weights)
    if problem.requirements:
        problem = with_means_as_shortfalls(problem, problem.features.of(scenarios, problem.sampler))
    first, second, constant = portable(problem)
    table = _table(first, second, constant, problem.sign)
    random = replace(table, entries=table.entries[table.entries.value.random])
    if len(weights) > limits.OUTCOMES or len(random.entries) > limits.RANDOM_VALUES:
        raise LimitError(
            f"SMPS files hold at most {limits.OUTCOMES:,} scenarios of {limits.RANDOM_VALUES:,} "
            f"random numbers, not {len(weights):,} of {len(random.entries):,}."
        )
    _check_size(len(weights) * len(random.entries) * _SHORTEST_LINE)
    features, chances = problem.features.of(scenarios, problem.sampler), weights / weights.sum()
    contents = {
        "cor": _core(table, first, second, _core_values(table, features, chances), problem.sign),
        "tim": _time(table, first),
        "sto": _stoch(random, features, chances, _limits(problem, table, second)),
    }
    files = {Path(folder, f"{_STEM}.{end}"): _encoded(lines) for end, lines in contents.items()}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot create the folder {folder}: {error}.") from error
    for path in files:
        check_writable(path)
    for path, content in files.items():
        write_atomically(path, content)


def _check(problem: Problem, scenarios: Array, weights: Array) -> None:
    for name, stage in (("first", problem.first), ("second", problem.second)):
        if stage.kind != "linear":
            raise ModelError(
                f"SMPS files hold linear problems only, and the {name} stage is {stage.kind}."
            )
    if weights.ndim != 1 or scenarios.shape != (len(weights), problem.sampler.size):
        raise ModelError(
            f"Each weight needs a scenario of {problem.sampler.size} values, but the weights have "
            f"the shape {weights.shape} and the scenarios {scenarios.shape}."
        )
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ModelError("The scenarios' weights must be finite, not negative and not all 0.")


def _check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise LimitError(
            f"An SMPS file would be larger than the limit of {limits.FILE_BYTES // 10**6} MB. "
            "Write fewer scenarios."
        )


def _table(first: Period, second: Period, constant: float, sign: float) -> _Table:
    rows = [OBJECTIVE, *row_names(first.rows + second.rows)]
    columns = [*column_names(first.columns + second.columns), RHS]
    last = len(columns) - 1
    cost = Affine.join(first.cost, second.cost, [-constant]).times(sign)
    rhs = Affine.join(first.rhs, second.rhs)
    entries = Entries.join(
        [
            Entries(np.zeros(len(cost), int), np.arange(len(cost)), cost),
            first.matrix.shifted(rows=1),
            second.matrix.shifted(rows=1 + len(first.rows)),
            Entries(np.arange(1, len(rows)), np.full(len(rhs), last), rhs),
        ]
    )
    # A cost of 0 stays, since it declares a column that may enter no row.
    declares = (entries.row == 0) & (entries.column < last)
    entries = entries[declares | entries.value.random | (entries.value.base != 0)]
    return _Table(rows, columns, entries[np.lexsort((entries.row, entries.column))])


def _core_values(table: _Table, features: Array, chances: Array) -> Array:
    """The means, but 1 for a random coefficient of mean 0: readers would drop its place."""
    entries = table.entries
    means = entries.value.at(chances @ features)
    coefficient = entries.column < len(table.columns) - 1
    return np.where(entries.value.random & coefficient & (means == 0), 1.0, means)


def _core(
    table: _Table, first: Period, second: Period, values: Array, sign: float
) -> Iterator[str]:
    yield f"NAME          {_STEM}"
    if sign < 0:
        yield from ("OBJSENSE", "    MAX")
    yield "ROWS"
    yield from map(_line, ["N", *first.kinds, *second.kinds], table.rows)
    yield "COLUMNS"
    integers = {*first.integers.tolist(), *(second.integers + len(first.columns)).tolist()}
    previous, last = -1, len(table.columns) - 1
    for column, line in zip(table.entries.column.tolist(), table.lines(values), strict=True):
        if (column in integers) != (previous in integers):
            yield _marker(column in integers)
        if previous < column == last:
            yield "RHS"
        yield line
        previous = column
    if previous in integers:
        yield _marker(False)
    if previous < last:
        yield "RHS"
    yield "BOUNDS"
    lower, upper = np.append(first.lower, second.lower), np.append(first.upper, second.upper)
    for column, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
        for kind, *value in _bounds(low, high, column in integers):
            yield _line(kind, BOUND_SET, table.columns[column], *value)
    yield "ENDATA"


def _marker(opens: bool) -> str:
    return _line("", MARKER, "'MARKER'", "", "'INTORG'" if opens else "'INTEND'")


def _bounds(low: float, high: float, integer: bool) -> list[tuple[str, ...]]:
    """States whatever bound readers differ on: those of integers, and 0 under a negative one."""
    if low == high:
        return [("FX", _number(low))]
    if low <= -INFINITY and high >= INFINITY:
        return [("FR",)]
    bounds: list[tuple[str, ...]] = []
    if low != 0 or high < 0:
        bounds.append(("MI",) if low <= -INFINITY else ("LO", _number(low)))
    if high < INFINITY or integer:
        bounds.append(("PL",) if high >= INFINITY else ("UP", _number(high)))
    return bounds


def _time(table: _Table, first: Period) -> Iterator[str]:
    yield from (f"TIME          {_STEM}", "PERIODS       LP")
    starts = (0, 1), (len(first.columns), 1 + len(first.rows))
    for (column, row), period in zip(starts, _PERIODS, strict=True):
        yield _line("", table.columns[column], table.rows[row], "", period)
    yield "ENDATA"


def _limits(problem: Problem, table: _Table, second: Period) -> list[str]:
    names: list[list[str]] = [[] for _ in range(second.sources.max() + 1)]
    for source, name in zip(second.sources, table.rows[-len(second.rows) :], strict=True):
        names[source].append(name)
    return [each if isinstance(each, str) else _line(*each) for each in sections(problem, names)]


def _stoch(random: _Table, features: Array, chances: Array, limits: list[str]) -> Iterator[str]:
    yield from (f"STOCH         {_STEM}", *limits, "SCENARIOS     DISCRETE")
    for k, (scenario, chance) in enumerate(zip(features, chances.tolist(), strict=True), start=1):
        yield _line("SC", f"S{k}", "ROOT", _number(chance), _PERIODS[1])
        yield from random.lines(random.entries.value.at(scenario))
    yield "ENDATA"


def _number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(value + 0.0).removesuffix(".0")


def _line(code: str, name: str, other: str = "", number: str = "", last: str = "") -> str:
    """Fields in their fixed places where they fit, so that both formats read them."""
    return f" {code:<2} {name:<8}  {other:<8}  {number:<12}   {last}".rstrip()


def _encoded(lines: Iterable[str]) -> bytes:
    content = io.BytesIO()
    for line in lines:
        content.write(f"{line}\n".encode("ascii"))
        _check_size(content.tell())
    return content.getvalue()


def export(problem: Problem, folder: PathLike, count: int | None, seed: int) -> None:
    """Write SMPS files of all scenarios if there are at most `count`, or else of a sample."""
    folder, sampler = checked_path(folder), problem.sampler
    sizes = [size for size in (count, sampler.scenario_count) if size is not None]
    if not sizes:
        raise ModelError("There are infinitely many scenarios. Say how many to write: scenarios=N.")
    most = min(limits.OUTCOMES, _MOST_NUMBERS // max(sampler.size, 1))
    if (size := min(sizes)) > most:
        raise LimitError(f"At most {most:,} scenarios of this model can be written: scenarios=N.")
    if size == sampler.scenario_count:
        scenarios, weights = sampler.enumerate()
    else:
        scenarios, weights = sampler.draw(generator((seed, Purpose.SAMPLE)), size), np.ones(size)
    write_problem(problem, folder, scenarios, weights)
