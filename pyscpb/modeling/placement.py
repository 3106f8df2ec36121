"""The period in which each variable of a time-indexed model is decided.

A variable's period is its time index, and a variable with none is decided at the start. Where the
rows suggest another reading, the model is refused, and the error names the keyword for each.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array, indices
from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError
from pyscpb.modeling import lookalikes
from pyscpb.modeling.components import as_tuple, elements
from pyscpb.modeling.time_index import IndexPart, TimeIndex, has_own_order
from pyscpb.modeling.usage import NO_PERIOD, Spans, Usage
from pyscpb.problem import Problem

_MOST_DOUBTS = 8  # that one error spells out


@dataclass(frozen=True)
class Keywords:
    """The elements, by id, that the user has listed in each keyword of `from_model`."""

    first_stage: frozenset[int] = frozenset()
    by_period: frozenset[int] = frozenset()
    at_end: frozenset[int] = frozenset()


class ParameterPeriods:
    """Finds the period in which a random parameter is revealed. Its rows are not known yet."""

    def __init__(self, time: TimeIndex, keywords: Keywords) -> None:
        self._time, self._keywords = time, keywords
        self._positions: dict[int, int] = {}  # of the time index, by the id of a listed Param

    def period(self, parameter: Any) -> int | None:
        time, part = self._time, self.time_part(parameter)
        if part is None:
            return None
        if part.label in time.periods:
            return time.periods[part.label]
        is_first = time.comes_first(part, parameter)
        if not is_first and not has_own_order(part):
            is_first = time.is_lower(part.label) is not False
        return 0 if is_first else len(time.labels) - 1

    def time_part(self, parameter: Any) -> IndexPart | None:
        part = self._time.time_part(parameter)
        if part is not None or id(parameter) not in self._keywords.by_period:
            return part
        owner = parameter.parent_component()
        if id(owner) not in self._positions:
            labels = [each.index for each in elements(owner.values())]
            found = lookalikes.positions_with_periods(labels, self._time.periods)
            if len(found) != 1:
                raise _no_single_time_part(self._time, owner.name, len(found))
            self._positions[id(owner)] = found[0]
        return self._time.parts(parameter)[self._positions[id(owner)]]


def _no_single_time_part(time: TimeIndex, name: str, count: int) -> ModelError:
    how_many = "several parts of its index hold" if count else "no part of its index holds"
    return ModelError(
        f"by_period lists {name}, but {how_many} the periods of {time.name}. Declare its set "
        f"within the time set, as in Set(within=model.plants * model.{time.name}, initialize=...)."
    )


class Placement:
    """Finds the period of each variable. `revealed` has that of each random parameter, or None.

    Attributes:
        periods: For each variable its period, or `NO_PERIOD` if it is decided at the start.
        untimed: The variables that are decided at the start for lack of a time index.
        openings: The variables whose time index comes before the first period.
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
        self._time, self._keywords, self._usage = time, keywords, Usage(problem)
        self._row_names = problem.second_labels.rows
        self._items, self._variables = variables + parameters, len(variables)
        self._last = len(time.labels) - 1
        self._periods = indices(
            [NO_PERIOD] * len(variables) + [NO_PERIOD if p is None else p for p in revealed]
        )
        self._is_at_end = np.zeros(len(self._items), dtype=bool)
        self._outside: dict[int, IndexPart] = {}  # by item, a time index that is no period
        self._doubts: list[str] = []
        self.openings: list[int] = []

        own = variables[: len(problem.second_labels.own)]
        listed_by_period, generated, self.untimed = self._place_by_index(own)
        self._place_listed(listed_by_period)
        self._place_generated(generated)
        self._place_outside()
        self.periods = self._periods[: len(variables)].copy()
        if parameters:  # without them, every reading gives the same answer
            self._refuse_doubts()

    def _place_by_index(self, variables: list[Any]) -> tuple[list[int], list[int], list[int]]:
        """Return the variables that are left: listed in `by_period`, made by Pyomo, and others."""
        time, keywords = self._time, self._keywords
        listed_by_period, generated, untimed = [], [], []
        for item, variable in enumerate(variables):
            if id(variable) in keywords.first_stage:
                continue
            part = time.time_part(variable)
            if id(variable) in keywords.at_end:
                if part is not None and time.periods.get(part.label, self._last) < self._last:
                    raise ModelError(
                        f"at_end lists {variable.name}, which belongs to period {part.label} and "
                        "would see the future. List only variables that have no time index."
                    )
                self._periods[item], self._is_at_end[item] = self._last, True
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
        if part.label in self._time.periods:
            self._periods[item] = self._time.periods[part.label]
        else:
            self._outside[item] = part

    def _place_listed(self, items: list[int]) -> None:
        """Place the variables of `by_period`. Each that is placed gives more rows a period."""
        waiting = self._groups(items)
        while waiting := self._placed_by_rows(waiting):
            group = waiting.pop(0)
            found = lookalikes.positions_with_periods(self._labels(group), self._time.periods)
            if len(found) != 1:
                raise _no_single_time_part(self._time, self._spelled(group), len(found))
            self._place_at(group, found[0])

    def _placed_by_rows(self, groups: list[Array]) -> list[Array]:
        """Place each group whose rows show one time index. Return the others."""
        while True:
            spans = self._usage.spans(self._periods)
            left = [group for group in groups if not self._follow_rows(group, spans)]
            if len(left) == len(groups):
                return left
            groups = left

    def _follow_rows(self, group: Array, spans: Spans) -> bool:
        first, last = spans.first[group], spans.last[group]
        found = lookalikes.time_positions(self._labels(group), self._time.periods, first, last)
        if len(found) == 1:
            self._place_at(group, found[0])
        elif lookalikes.is_one_for_each_period(first, last, self._last + 1) or (
            id(self._items[group[0]]) in self._keywords.by_period
            and (first == last).all()
            and first.max() != NO_PERIOD
            and not found
        ):
            self._periods[group] = first
        else:
            return False
        return True

    def _place_at(self, group: Array, position: int) -> None:
        for item in group.tolist():
            self._place(item, self._time.parts(self._items[item])[position])

    def _place_generated(self, items: list[int]) -> None:
        """What a transformation such as `gdp.hull` adds is decided where it is first used."""
        waiting = indices(items)
        while len(waiting):
            first = self._usage.spans(self._periods).first[waiting]
            if (first == NO_PERIOD).all():
                return
            self._periods[waiting] = first
            waiting = waiting[first == NO_PERIOD]

    def _place_outside(self) -> None:
        """Place the variables whose time index is no period: before the first, or in the last."""
        if not self._outside:
            return
        spans, groups = self._usage.spans(self._periods), defaultdict(list)
        for item, part in self._outside.items():
            groups[id(part.members), part.label].append(item)
        for group in groups.values():
            is_opening = self._is_opening(group, spans)
            if is_opening is None:
                name = self._spelled(indices(group))
                self._doubts.append(
                    f"{name} has a time index that is no period of {self._time.name}, and both the "
                    f"first and the last period use it. If it opens the horizon, pass "
                    f"first_stage=[{name}]. If it closes it, pass at_end=[{name}]."
                )
            elif is_opening:
                self.openings += group
            else:
                self._periods[group] = self._last

    def _is_opening(self, group: list[int], spans: Spans) -> bool | None:
        """Tell whether a label comes before the periods. Return None if it is not clear.

        The set's order decides, unless the rows contradict it: `T | {0}` lists 0 last.
        """
        part = self._outside[group[0]]
        if self._time.comes_first(part, self._items[group[0]]):
            return True
        is_lower, is_ordered = self._time.is_lower(part.label), has_own_order(part)
        if is_lower and not is_ordered:
            return True
        first = spans.first[group][spans.first[group] != NO_PERIOD]
        if not len(first):  # it is fixed, or in no row with a period
            return bool(is_lower) or (is_lower is None and not is_ordered)
        is_unknown = is_lower is None and not is_ordered
        is_used_early = first.min() < self._last if is_unknown else first.min() == 0
        if is_used_early and spans.last[group].max() < self._last:
            return True
        return None if is_used_early and (is_lower or not is_ordered) else False

    def _refuse_doubts(self) -> None:
        """Raise one error for all that has two readings. The periods are changed on the way."""
        name = self._time.name
        if self._time.is_plain:
            self._doubts += self._doubts_about_plain_ranges()
        groups = self._groups(self.untimed)
        left = self._placed_by_rows(groups)
        spans = self._usage.spans(self._periods)
        left = [group for group in left if not self._time_positions(group, spans)]
        kept = set(map(id, left))
        for group in groups:
            if id(group) not in kept:
                own = self._spelled(group)
                self._doubts.append(
                    f"{own} is used period by period, but its index set is not made from {name}. "
                    f"If each element is decided in its own period, pass by_period=[{own}]. If all "
                    f"are decided at the start, pass first_stage=[{own}]."
                )
        self._doubts += self._doubts_about_totals(left)
        self._doubts += self._doubts_about_parameters()
        if self._doubts:
            more = len(self._doubts) - _MOST_DOUBTS
            lines = self._doubts[:_MOST_DOUBTS] + [f"{more:,} more are like these."] * (more > 0)
            raise ModelError(
                "The model can be read in two ways, which give different answers. Tell from_model "
                "which you mean." + "".join(f"\n- {line}" for line in lines)
            )

    def _doubts_about_plain_ranges(self) -> Iterator[str]:
        """A range of plants may equal the range of periods, but every period uses each plant."""
        timed = np.flatnonzero(self._periods[: self._variables] != NO_PERIOD)
        of_values = np.where(
            np.arange(len(self._items)) < self._variables, NO_PERIOD, self._periods
        )
        by_values = self._usage.spans(of_values)
        for group in self._groups(timed.tolist()) if self._last else ():
            if len(group) < 2 or id(self._items[group[0]]) in self._keywords.by_period:
                continue
            of_others = self._periods.copy()
            of_others[group] = NO_PERIOD
            if any(
                (spans.first[group] == 0).all() and (spans.last[group] == self._last).all()
                for spans in (by_values, self._usage.spans(of_others))
            ):
                own = self._spelled(group)
                yield (
                    f"{own} is indexed by a range like that of time, but each element is used from "
                    f"the first period to the last. If that index is time, pass by_period=[{own}]. "
                    f"If all are decided at the start, pass first_stage=[{own}]."
                )

    def _doubts_about_totals(self, groups: list[Array]) -> Iterator[str]:
        is_untimed = np.zeros(len(self._items), dtype=bool)
        for group in groups:
            is_untimed[group] = True
        rows = lookalikes.totals(
            self._usage, self._periods, is_untimed, self._is_at_end, self._last
        )
        is_final = lookalikes.final_values(self._usage, self._periods, self._variables, self._last)
        for group in groups:
            tied = indices([item for item in group.tolist() if item in rows])
            if len(tied):
                own = self._spelled(tied)
                reason = f"the equality {self._row_names[rows[tied[0]]]} ties it to later periods"
            elif is_final[group].all():
                own, reason = self._spelled(group), "only the last period uses it"
            else:
                continue
            yield (
                f"{own} has no time index, and {reason}. If it is settled once the values are "
                f"known, as a total or a shortfall is, pass at_end=[{own}]. If it is fixed in "
                f"advance, as a contract is, pass first_stage=[{own}]."
            )

    def _doubts_about_parameters(self) -> Iterator[str]:
        """A parameter without a period is revealed where first used, which its labels may deny."""
        unplaced = self._variables + np.flatnonzero(self._periods[self._variables :] == NO_PERIOD)
        spans = self._usage.spans(self._periods)
        for group in self._groups(unplaced.tolist()):
            first, labels = spans.first[group], self._labels(group)
            if 2 * len(set(first.tolist()) - {NO_PERIOD}) <= max(self._last, 2):
                continue
            own = [
                indices([self._time.periods.get(index[position], NO_PERIOD) for index in labels])
                for position in self._time_positions(group, spans)
            ]
            differs = [(each != first) & (each != NO_PERIOD) & (first != NO_PERIOD) for each in own]
            if own and all(each.any() for each in differs):
                name, example = self._spelled(group), int(differs[0].argmax())
                yield (
                    f"{self._items[group[example]].name} is first used in period "
                    f"{self._time.labels[first[example]]}, and its index set is not made from "
                    f"{self._time.name}. If it is revealed in the period of its index, pass "
                    f"by_period=[{name}]. If it is revealed where it is first used, give it labels "
                    "that are no periods."
                )

    def _time_positions(self, group: Array, spans: Spans) -> list[int]:
        first, last = spans.first[group], spans.last[group]
        return lookalikes.time_positions(self._labels(group), self._time.periods, first, last)

    def _groups(self, items: list[int]) -> list[Array]:
        """Return the items by component. The same component of several blocks counts as one."""
        groups: dict[tuple[str, int], list[int]] = defaultdict(list)
        for item, each in zip(items, elements(self._items[k] for k in items), strict=True):
            groups[each.component, len(each.index)].append(item)
        return [indices(group) for group in groups.values()]

    def _labels(self, group: Array) -> list[tuple[Hashable, ...]]:
        return [each.index for each in elements(self._items[item] for item in group.tolist())]

    def _spelled(self, group: Array) -> str:
        """Return the items as the user would write them in a keyword."""
        chosen = [self._items[item] for item in group.tolist()]
        owners = {id(each.parent_component()): each.parent_component() for each in chosen}
        known = {id(each) for each in self._items if not getattr(each, "fixed", False)}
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
