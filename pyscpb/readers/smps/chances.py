"""The CHANCE and ICC sections of a stoch file, as Gassmann's own reader of SMPS takes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, distinct
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.requirements import Requirement
from pyscpb.readers.smps.core import Core
from pyscpb.readers.smps.lines import Line
from pyscpb.reformulation.big_m import implied_bounds
from pyscpb.reformulation.extremes import without_rows
from pyscpb.reformulation.forms import with_foresight
from pyscpb.reformulation.problem import Problem

_SET = {"chance": "CC1", "shortfall": "ICC1"}


@dataclass
class Chances:
    """Collects the requirements of a stoch file. Their rows are the core's."""

    core: Core
    found: list[tuple[Line, Requirement]] = field(default_factory=list)
    _is_joint: bool = False

    def chance(self, line: Line) -> None:
        """Read a line of CHANCE.

        That is `G set row probability`, or `JG set name probability` followed by a line for each
        row.
        """
        words, code = line.words, line.words[0].upper()
        if self._is_joint and len(words) <= 2:
            place, last = self.found.pop()
            self.found.append((place, replace(last, rows=(*last.rows, self._row(line, words[-1])))))
            return
        if len(words) != 4:
            raise line.malformed("G or JG, the set's name, a row or a name, and a probability")
        if code not in ("G", "JG"):
            raise line.error(
                f"a chance constraint of the type {words[0]} is not supported. Write G or JG, for "
                "rows that must hold with at least the probability."
            )
        if not 0 <= (probability := line.value(words[3])) <= 1:
            raise line.error(f"{words[3]} is not a probability.")
        self._is_joint = code == "JG"
        rows = () if self._is_joint else (self._row(line, words[2]),)
        self.found.append(
            (line.bare(), Requirement(line.name(words[2]), "chance", rows, probability))
        )

    def shortfall(self, line: Line) -> None:
        """Read a line of ICC: `L set row limit` limits that row's mean violation."""
        words, self._is_joint = line.words, False
        if len(words) != 4:
            raise line.malformed("L, the set's name, a row and a limit")
        if words[0].upper() != "L" or (limit := line.value(words[3])) < 0:
            raise line.error(
                "an integrated chance constraint must have the type L and a limit of at least 0."
            )
        row = self._row(line, words[2])
        self.found.append((line.bare(), Requirement(words[2], "shortfall", (row,), upper=limit)))

    def requirements(self, second_rows: Array) -> tuple[Requirement, ...]:
        """Return the requirements, renumbered for a second stage of these rows of the core."""
        for line, each in self.found:
            if not each.rows:
                raise line.error(f"the joint chance constraint {each.name} lists no row.")
            if not np.isin(each.rows, second_rows).all():
                raise line.error(
                    f"{each.name} limits a row of the first period, in which nothing is random."
                )
        names = distinct(each.name for _, each in self.found)
        return tuple(
            replace(each, name=name, rows=tuple(second_rows.searchsorted(each.rows).tolist()))
            for (_, each), name in zip(self.found, names, strict=True)
        )

    def _row(self, line: Line, name: str) -> int:
        if self.core.kinds[row := self.core.row(line, name)] == "N":
            raise line.error(f"{name} is a row of type N, which cannot be violated.")
        return row


def with_means_as_shortfalls(problem: Problem, features: Array) -> Problem:
    """Restate each expectation constraint as an integrated chance constraint, for writing.

    SMPS limits only mean violations, so a row is moved to where it is never slack. That needs a
    least value of the row in the scenarios that are written.
    """
    stage, found = problem.second, []
    lower, upper = stage.row_lower.base.copy(), stage.row_upper.base.copy()
    for each in problem.requirements:
        row, is_range = each.rows[0], np.isfinite([each.lower, each.upper]).all()
        if each.kind in _SET:
            found.append(each)
            continue
        sign = 1.0 if np.isfinite(upper[row]) else -1.0
        slack = (
            np.inf if each.kind == "cvar" or is_range else _most_slack(problem, row, sign, features)
        )
        if not np.isfinite(slack):
            reason = "SMPS has no section for CVaR"
            if each.kind == "mean":
                reason = (
                    "SMPS limits only a mean violation, so the row must have one side and "
                    "bounded slack"
                )
            raise ModelError(f"The constraint on {each.name} cannot be written: {reason}.")
        (upper if sign > 0 else lower)[row] -= sign * max(slack, 0.0)
        found.append(Requirement(each.name, "shortfall", each.rows, upper=max(slack, 0.0)))
    stage = replace(
        stage,
        row_lower=replace(stage.row_lower, base=lower),
        row_upper=replace(stage.row_upper, base=upper),
    )
    return replace(problem, second=stage, requirements=tuple(found))


def _most_slack(problem: Problem, row: int, sign: float, features: Array) -> float:
    stage, required = problem.second, [row for each in problem.requirements for row in each.rows]
    both = with_foresight(problem.first, without_rows(stage, np.array(required)))
    ends = features.min(axis=0), features.max(axis=0)
    lower, upper = implied_bounds(both, ends, np.zeros(both.columns, dtype=bool))
    entries = stage.matrix[stage.matrix.row == row]
    slopes = sign * entries.value.at(features)
    least = np.where(
        slopes > 0, lower[entries.column], np.where(slopes < 0, upper[entries.column], 0.0)
    )
    side: Affine = (stage.row_upper if sign > 0 else stage.row_lower)[np.array([row])]
    return float((sign * side.at(features)[:, 0] - (slopes * least).sum(axis=1)).max())


def sections(problem: Problem, names: list[list[str]]) -> Iterator[tuple[str, ...] | str]:
    """Yield the CHANCE and ICC sections: headers as text, and lines as fields.

    `names` has the written names of each row's sides.
    """
    for kind, header in (("chance", "CHANCE"), ("shortfall", "ICC")):
        chosen = [each for each in problem.requirements if each.kind == kind]
        if chosen:
            yield header
        for number, each in enumerate(chosen, start=1):
            rows = [name for row in each.rows for name in names[row]]
            if kind == "shortfall" and len(rows) > 1:
                raise ModelError(
                    f"The limit on the shortfall of the range {each.name} cannot be written."
                )
            if len(rows) == 1:
                code, limit = ("G", each.level) if kind == "chance" else ("L", each.upper)
                yield code, _SET[kind], rows[0], repr(limit)
            else:
                yield "JG", _SET[kind], f"JOINT{number}", repr(each.level)
                yield from (("", row) for row in rows)
