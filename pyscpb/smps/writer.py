"""A linear problem and a list of its scenarios, as SMPS files."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.files import PathLike, check_writable, write_atomically
from pyscpb.errors import DataError, LimitError, ModelError
from pyscpb.problem import Problem
from pyscpb.smps import limits
from pyscpb.smps.chances import sections, with_means_as_shortfalls
from pyscpb.smps.lines import INFINITY
from pyscpb.smps.names import BOUND_SET, MARKER, OBJECTIVE, RHS, column_names, row_names
from pyscpb.smps.portable import Period, portable
from pyscpb.stage.affine import Affine, Entries

_STEM = "problem"
_PERIODS = ("STAGE1", "STAGE2")
_SHORTEST_LINE = 26  # bytes: three fields in their fixed places, and the line's end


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
