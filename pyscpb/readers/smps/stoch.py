"""The stoch file: INDEP, BLOCKS and SCENARIOS. `chances.py` reads its CHANCE and ICC."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyscpb.readers.smps import limits
from pyscpb.readers.smps.chances import Chances
from pyscpb.readers.smps.distributions import (
    CONTINUOUS,
    CORE,
    DiscreteOutcomes,
    continuous_distribution,
)
from pyscpb.readers.smps.lines import Comments, Line, Lines, as_number
from pyscpb.readers.smps.periods import Periods
from pyscpb.readers.smps.targets import BOUNDS, Target, Targets
from pyscpb.uncertainty.sources import Finite, Marginals

_MODES = ("REPLACE", "ADD", "MULTIPLY")


@dataclass(frozen=True, slots=True)
class RandomValue:
    """A random value of the stoch file, which makes its target's number `base + slope * value`."""

    target: Target
    name: str
    line: Line
    mode: str
    base: float
    slope: float
    unchanged: float  # the value that gives the core's number


@dataclass(frozen=True)
class Group:
    """Random values with their joint distribution, which are independent of all others."""

    values: list[RandomValue]
    source: Finite | Marginals
    early: Line | None = None  # a line that has them revealed in the first period
    rounded_sum: str | None = None  # names the probabilities and their sum, if that is not 1
    period: int | None = None  # in which the file says that they are revealed
    # For each of SCENARIOS, its parent, the period in which it branches, and whether it can happen.
    branchings: tuple[tuple[int, int, bool], ...] = ()


@dataclass(slots=True)
class _Draft:
    outcomes: DiscreteOutcomes
    values: list[RandomValue] = field(default_factory=list)
    distribution: Any = None
    early: Line | None = None
    period: int | None = None
    branchings: list[int] = field(default_factory=list)


def read_groups(lines: Lines, targets: Targets, periods: Periods) -> tuple[list[Group], Chances]:
    """Parse the lines of a stoch file into its independent groups and its service levels."""
    parser = _StochParser(targets, periods)
    return parser.read(lines(Comments(targets.core.rows, parser.is_name))), parser.chances


class _StochParser:
    def __init__(self, targets: Targets, periods: Periods) -> None:
        self.targets, self.periods = targets, periods
        self.chances = Chances(targets.core)
        self.drafts: dict[object, _Draft] = {}
        self.owners: dict[Target, tuple[_Draft, int]] = {}
        self.scenarios: dict[str, int] = {}
        self.family, self.mode = "DISCRETE", "REPLACE"
        self.current: _Draft | None = None
        self.stated: dict[int, float] = {}  # by the current outcome
        self.outcome_count = self.cell_count = self.continuous_count = 0

    def read(self, lines: Iterator[Line]) -> list[Group]:
        handle = None
        for line in lines:
            if handle and not line.header:
                handle(line)
            else:
                handle = self._section(line)
        return [_group(draft) for draft in self.drafts.values()]

    def is_name(self, word: str) -> bool:
        is_period = word.upper() in self.periods.names
        return is_period or word in self.scenarios or self.targets.core.has_column_or_set(word)

    def _section(self, line: Line) -> Callable[[Line], None]:
        sections = {"INDEP": self._independent, "BLOCKS": self._block, "SCENARIOS": self._scenario}
        section, *options = (word.upper() for word in line.words)
        if line.header and section in ("CHANCE", "ICC"):
            return self.chances.chance if section == "CHANCE" else self.chances.shortfall
        if not line.header or section not in sections:
            raise line.unsupported()
        self.current = None
        self.mode = options.pop() if options and options[-1] in _MODES else "REPLACE"
        self.family = " ".join(options) or "DISCRETE"
        families = ("DISCRETE", *(CONTINUOUS if section == "INDEP" else ()))
        if self.family not in families:
            raise line.error(
                f"{section} {self.family} is not supported. {section} takes "
                f"{', '.join(families)}, and then REPLACE, ADD or MULTIPLY."
            )
        return sections[section]

    def _independent(self, line: Line) -> None:
        target, words = self.targets.split(line)
        if len(words) < 2:
            raise line.malformed("a column or RHS, a row, a number, the period and a number")
        draft = self._draft(target, self.targets.name(target), line)
        self._note_period(line, draft, words[1:-1])
        if draft.distribution is not None or (self.family != "DISCRETE" and draft.values):
            raise _twice(line, draft.values[0])
        if self.family == "DISCRETE":
            self._open(line, draft, words[-1], CORE)
            self._change(line, draft, target, words[0])
            return
        self.continuous_count += 1
        line.limit(self.continuous_count, limits.CONTINUOUS_VALUES, "continuous random values")
        self._position(line, draft, target)
        draft.distribution = continuous_distribution(
            line, self.family, line.value(words[0]), line.value(words[-1])
        )

    def _block(self, line: Line) -> None:
        words = line.words
        if words[0].upper() != "BL" or self.targets.starts_entry(words):
            self._changes(line, "BL")
            return
        if len(words) < 3:
            raise line.malformed("BL, the block's name, the period and a probability")
        draft = self._draft(line.name(words[1]), f"the block {words[1]}", line)
        self._note_period(line, draft, words[2:-1])
        self._open(line, draft, words[-1], 0 if len(draft.outcomes) else CORE)

    def _scenario(self, line: Line) -> None:
        words = line.words
        if words[0].upper() != "SC" or self.targets.starts_entry(words):
            self._changes(line, "SC")
            return
        if len(words) < 4:
            raise line.malformed(
                "SC, the scenario's name, its parent, a probability and the period"
            )
        name, parent = (word.strip("'\"") for word in words[1:3])
        if name in self.scenarios:
            raise line.error(f"the scenario {name} is declared twice.")
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise line.error(f"the parent {parent} is neither ROOT nor an earlier scenario.")
        draft = self._draft(None, "the scenarios", line)
        self._open(line, draft, words[3], self.scenarios.get(parent, CORE))
        if len(self.periods.names) > 2:
            if (period := " ".join(words[4:]).upper()) not in self.periods.names:
                raise line.error(
                    f"{period!r} is not a period of the time file, in which {name} could branch."
                )
            draft.branchings.append(self.periods.names.index(period))
        self.scenarios[line.name(name)] = len(self.scenarios)

    def _draft(self, key: object, title: str, line: Line) -> _Draft:
        if key not in self.drafts:
            self.drafts[key] = _Draft(DiscreteOutcomes.empty(title, line.bare()))
            line.limit(len(self.drafts), limits.RANDOM_VALUES, "random values and blocks")
        return self.drafts[key]

    def _note_period(self, line: Line, draft: _Draft, words: list[str]) -> None:
        """Files misname periods harmlessly, but a row or a number here is a misplaced field."""
        period = " ".join(" ".join(words).upper().split())
        names = self.periods.names
        if period in names:
            if len(names) > 2 and draft.period not in (None, names.index(period)):
                raise line.error(
                    f"{draft.outcomes.title} is revealed in {period} here, and in "
                    f"{names[draft.period]} above. Name one period for all its outcomes."
                )
            draft.period = names.index(period)
            if draft.period == 0 and len(names) > 1:
                draft.early = line.bare()
        elif not period:
            return
        elif words[0] in self.targets.core.rows or as_number(words[0]) is not None:
            raise line.error(f"{period!r} stands in the place of a period, but is none.")

    def _open(self, line: Line, draft: _Draft, probability: str, parent: int) -> None:
        self.outcome_count += 1
        line.limit(self.outcome_count, limits.OUTCOMES, "outcomes")
        self._count_cells(line, len(draft.values))
        draft.outcomes.open(line, probability, parent)
        self.current, self.stated = draft, {}

    def _count_cells(self, line: Line, more: int) -> None:
        self.cell_count += more
        line.limit(self.cell_count, limits.TABLE_CELLS, "outcomes times random values")

    def _changes(self, line: Line, opener: str) -> None:
        if self.current is None:
            raise line.malformed(f"a line that starts with {opener}")
        target, words = self.targets.split(line)
        if len(words) != 1 and (len(words) != 3 or target.kind in BOUNDS):
            raise line.malformed("a column or RHS, then one or two pairs of a row and a number")
        self._change(line, self.current, target, words[0])
        if len(words) == 3:
            self._change(line, self.current, self.targets.in_row(line, words[1]), words[2])

    def _change(self, line: Line, draft: _Draft, target: Target, word: str) -> None:
        position, value = self._position(line, draft, target), line.value(word)
        if position not in self.stated:
            self.stated[position] = value
            draft.outcomes.change(position, value)
        elif self.stated[position] != value:
            raise line.error(f"{draft.values[position].name} has two values in one outcome.")

    def _position(self, line: Line, draft: _Draft, target: Target) -> int:
        slots = target.slots()
        for slot in slots:
            if slot in self.owners:
                owner, position = self.owners[slot]
                known = owner.values[position]
                if owner is not draft or known.target != target or known.mode != self.mode:
                    raise _twice(line, known)
                return position
        self.owners.update(dict.fromkeys(slots, (draft, len(draft.values))))
        line.limit(len(self.owners), limits.RANDOM_VALUES, "random values")
        self._count_cells(line, len(draft.outcomes))
        name, number = self.targets.name(target), self.targets.core_value(target)
        if self.mode != "REPLACE" and not math.isfinite(number):
            raise line.error(f"{self.mode} needs a finite value of {name} in the core file.")
        terms = {"REPLACE": (0, 1, number), "ADD": (number, 1, 0), "MULTIPLY": (0, number, 1)}
        draft.values.append(RandomValue(target, name, line.bare(), self.mode, *terms[self.mode]))
        return len(draft.values) - 1


def _twice(line: Line, known: RandomValue) -> Exception:
    return line.error(
        f"{known.name} already has a distribution, from line {known.line.number}. Give it only one."
    )


def _group(draft: _Draft) -> Group:
    if isinstance(draft.distribution, float):
        return Group(draft.values, Finite(np.array([[draft.distribution]]), np.ones(1)))
    if draft.distribution is not None:
        return Group(
            draft.values, Marginals([draft.distribution]), draft.early, period=draft.period
        )
    source = draft.outcomes.finite(np.array([value.unchanged for value in draft.values], float))
    for value, finite in zip(draft.values, np.isfinite(source.values).all(axis=0), strict=True):
        if not finite:
            raise value.line.error(
                f"some outcomes leave {value.name} without a finite value. State one in the core."
            )
    outcomes = draft.outcomes
    is_possible = (chance > 0 for chance in outcomes.probabilities)
    branchings = tuple(zip(outcomes.parents, draft.branchings, is_possible, strict=False))
    return Group(
        draft.values, source, draft.early, outcomes.rounded_sum(), draft.period, branchings
    )
