"""The period in which each variable of a time-indexed model is decided.

A variable's period is its time index, and a variable with none is decided at the start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import ModelError, listed
from pyscpb.readers.pyomo.components import as_tuple, elements
from pyscpb.readers.pyomo.periods import usage
from pyscpb.readers.pyomo.periods.time_index import IndexPart, TimeIndex, has_own_order
from pyscpb.readers.pyomo.periods.usage import NO_PERIOD, Spans, Usage
from pyscpb.reformulation.problem import Problem


@dataclass(frozen=True)
class Keywords:
    """The elements, by id, that the user has listed in each keyword of `from_model`."""

    first_stage: frozenset[int] = frozenset()
    by_period: frozenset[int] = frozenset()
    at_end: frozenset[int] = frozenset()


class ParameterPeriods:
    """Finds the period in which a random parameter is revealed, from its index alone."""

    def __init__(self, time: TimeIndex, keywords: Keywords) -> None:
        self.time, self.keywords = time, keywords
        self._positions: dict[int, int] = {}  # of the time index, by the id of a listed Param

    def period(self, parameter: Any) -> int | None:
        """Return the number of a parameter's period, or None if it has no time index.

        An index outside the horizon counts as the first or the last period.
        """
        time, part = self.time, self.time_part(parameter)
        if part is None:
            return None
        if part.label in time.periods:
            return time.periods[part.label]
        return len(time.labels) - 1 if self.is_after_the_horizon(parameter) else 0

    def is_after_the_horizon(self, parameter: Any) -> bool:
        time, part = self.time, self.time_part(parameter)
        if part is None or part.label in time.periods or time.comes_first(part, parameter):
            return False
        return has_own_order(part) or time.is_lower(part.label) is False

    def time_part(self, parameter: Any) -> IndexPart | None:
        """Return the part of a parameter's index that is time, by its set or by `by_period`."""
        part = self.time.time_part(parameter)
        if part is not None or id(parameter) not in self.keywords.by_period:
            return part
        owner = parameter.parent_component()
        if id(owner) not in self._positions:
            labels = [each.index for each in elements(owner.values())]
            found = usage.positions_with_periods(labels, self.time.periods)
            if len(found) != 1:
                raise _no_single_time_part(self.time, owner.name, len(found))
            self._positions[id(owner)] = found[0]
        return self.time.parts(parameter)[self._positions[id(owner)]]


def _no_single_time_part(time: TimeIndex, name: str, count: int) -> ModelError:
    how_many = "several parts of its index hold" if count else "no part of its index holds"
    return ModelError(
        f"by_period lists {name}, but {how_many} the periods of {time.name}. Declare its set "
        f"within the time set, as in Set(within=model.plants * model.{time.name}, initialize=...). "
        "A second period, such as a vintage, takes a set of its own."
    )


class Placement:
    """Finds the period of each variable. `revealed` has that of each random parameter, or None.

    Attributes:
        items: The `variables` first ones are variables, and the others random parameters.
        periods: For each item its period, or `NO_PERIOD` for the start or for its first use.
        untimed: The variables that are decided at the start for lack of a time index.
        openings: The variables whose time index comes before the first period.
        doubts: The two readings of each thing whose period is not clear.
    """

    def __init__(
        self,
        time: TimeIndex,
        keywords: Keywords,
        problem: Problem,
        variables: list[Any],
        parameters: list[Any],
        revealed: list[int | None],
    ) -> None:
        self.time, self.keywords, self.usage = time, keywords, Usage(problem)
        self.row_names = problem.second_labels.rows
        self.items, self.variables = variables + parameters, len(variables)
        self.last = len(time.labels) - 1
        self.periods = indices(
            [NO_PERIOD] * len(variables) + [NO_PERIOD if p is None else p for p in revealed]
        )
        self.is_at_end = np.zeros(len(self.items), dtype=bool)
        self._outside: dict[int, IndexPart] = {}  # by item, a time index that is no period
        self.doubts: list[str] = []
        self.openings: list[int] = []

        own = variables[: len(problem.second_labels.own)]
        listed_by_period, generated, self.untimed = self._place_by_index(own)
        self._place_listed(listed_by_period)
        self._place_generated(generated)
        self._place_outside()

    def _place_by_index(self, variables: list[Any]) -> tuple[list[int], list[int], list[int]]:
        """Return the variables that are left: listed in `by_period`, made by Pyomo, and others."""
        time, keywords = self.time, self.keywords
        listed_by_period, generated, untimed = [], [], []
        for item, variable in enumerate(variables):
            if id(variable) in keywords.first_stage:
                continue
            part = time.time_part(variable)
            if id(variable) in keywords.at_end:
                if part is not None and time.periods.get(part.label, self.last) < self.last:
                    raise ModelError(
                        f"at_end lists {variable.name}, which belongs to period {part.label} and "
                        "would see the future. List only variables that have no time index."
                    )
                self.periods[item], self.is_at_end[item] = self.last, True
            elif part is not None:
                self._place(item, part)
            elif variable.fixed:
                continue
            elif id(variable) in keywords.by_period:
                listed_by_period.append(item)
            elif _is_generated(variable):
                generated.append(item)
            else:
                untimed.append(item)
        return listed_by_period, generated, untimed

    def _place(self, item: int, part: IndexPart) -> None:
        if part.label in self.time.periods:
            self.periods[item] = self.time.periods[part.label]
        else:
            self._outside[item] = part

    def _place_listed(self, items: list[int]) -> None:
        """Place the variables of `by_period`. Each that is placed gives more rows a period."""
        waiting = self.groups(items)
        while waiting := self.placed_by_rows(waiting):
            group = waiting.pop(0)
            found = usage.positions_with_periods(self.labels(group), self.time.periods)
            if len(found) != 1:
                raise _no_single_time_part(self.time, self.spelled(group), len(found))
            self._place_at(group, found[0])

    def placed_by_rows(self, groups: list[Array]) -> list[Array]:
        """Place each group whose rows show one time index. Return the others."""
        while True:
            spans = self.usage.spans(self.periods)
            # A group that is used in one period only may have more rows once others are placed.
            left = [
                group
                for group in groups
                if not (np.ptp(spans.first[group]) and self._follow_rows(group, spans))
            ]
            if len(left) == len(groups):
                left = [group for group in groups if not self._follow_rows(group, spans)]
            if len(left) == len(groups):
                return left
            groups = left

    def _follow_rows(self, group: Array, spans: Spans) -> bool:
        first, last = spans.first[group], spans.last[group]
        found = usage.time_positions(self.labels(group), self.time.periods, first, last)
        if len(found) == 1:
            self._place_at(group, found[0])
        elif found:
            return False
        elif usage.is_one_for_each_period(first, last, self.last + 1) or (
            id(self.items[group[0]]) in self.keywords.by_period
            and (first == last).all()
            and first.max() != NO_PERIOD
        ):
            self.periods[group] = first
        else:
            return False
        return True

    def _place_at(self, group: Array, position: int) -> None:
        for item in group.tolist():
            self._place(item, self.time.parts(self.items[item])[position])

    def _place_generated(self, items: list[int]) -> None:
        """What a transformation such as `gdp.hull` adds is decided where it is first used."""
        waiting = indices(items)
        while len(waiting):
            first = self.usage.spans(self.periods).first[waiting]
            if (first == NO_PERIOD).all():
                return
            self.periods[waiting] = first
            waiting = waiting[first == NO_PERIOD]

    def _place_outside(self) -> None:
        """Place the variables whose time index is no period: before the first, or in the last."""
        if not self._outside:
            return
        spans, groups = self.usage.spans(self.periods), defaultdict(list)
        for item, part in self._outside.items():
            groups[id(part.members), part.label].append(item)
        for group in groups.values():
            is_opening = self._is_opening(group, spans)
            if is_opening is None:
                name = self.spelled(indices(group))
                self.doubts.append(
                    f"{name} has a time index that is no period of {self.time.name}, and both the "
                    f"first and the last period use it. If it opens the horizon, pass "
                    f"first_stage=[{name}]. If it closes it, pass at_end=[{name}]."
                )
            elif is_opening:
                self.openings += group
            else:
                self.periods[group] = self.last

    def _is_opening(self, group: list[int], spans: Spans) -> bool | None:
        """Tell whether a label comes before the periods. Return None if it is not clear.

        The set's order decides, unless the rows contradict it: `T | {0}` lists 0 last.
        """
        part = self._outside[group[0]]
        if self.time.comes_first(part, self.items[group[0]]):
            return True
        is_lower, is_ordered = self.time.is_lower(part.label), has_own_order(part)
        if is_lower and not is_ordered:
            return True
        first = spans.first[group][spans.first[group] != NO_PERIOD]
        if not len(first):  # it is fixed, or in no row with a period
            return bool(is_lower) or (is_lower is None and not is_ordered)
        is_unknown = is_lower is None and not is_ordered
        is_used_early = first.min() < self.last if is_unknown else first.min() == 0
        if is_used_early and spans.last[group].max() < self.last:
            return True
        return None if is_used_early and (is_lower or not is_ordered) else False

    def time_positions(self, group: Array, spans: Spans) -> list[int]:
        """Return the parts of a group's index that look like time, given when it is used."""
        first, last = spans.first[group], spans.last[group]
        return usage.time_positions(self.labels(group), self.time.periods, first, last)

    def groups(self, items: list[int]) -> list[Array]:
        """Return the items by component. The same component of several blocks counts as one."""
        groups: dict[tuple[str, int], list[int]] = defaultdict(list)
        for item, each in zip(items, elements(self.items[k] for k in items), strict=True):
            groups[each.component, len(each.index)].append(item)
        return [indices(group) for group in groups.values()]

    def labels(self, group: Array) -> list[tuple[Hashable, ...]]:
        """Return the index of each item of a group."""
        return [each.index for each in elements(self.items[item] for item in group.tolist())]

    def spelled(self, group: Array) -> str:
        """Return the items as the user would write them in a keyword."""
        chosen = [self.items[item] for item in group.tolist()]
        owners = {id(each.parent_component()): each.parent_component() for each in chosen}
        known = {id(each) for each in self.items if not getattr(each, "fixed", False)}
        others = {id(each) for owner in owners.values() for each in owner.values()}
        if others & known <= set(map(id, chosen)):
            return listed(list(dict.fromkeys(_in_python(each, "...") for each in owners.values())))
        return listed([_in_python(each) for each in chosen])


def _in_python(part: Any, any_index: str = "") -> str:
    """`model.stock['north', 1]`, or with `any_index` the slice `model.site[...].stock`."""
    block, owner = part.parent_block(), part.parent_component()
    if block is None:
        return "model"
    index = "" if part is owner else any_index or ", ".join(map(repr, as_tuple(part.index())))
    return f"{_in_python(block, any_index)}.{owner.local_name}" + (f"[{index}]" if index else "")


def _is_generated(variable: Any) -> bool:
    block = variable.parent_block()
    while block is not None and not block.local_name.startswith("_pyomo_"):
        block = block.parent_block()
    return block is not None
