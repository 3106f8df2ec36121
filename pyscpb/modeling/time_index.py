"""The period of a variable or a parameter, from its own index or from its block's."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

from pyomo.core.base.set import SetData, SetOperator, SetProduct

from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError, warn
from pyscpb.modeling.components import as_tuple, described

AT_THE_START = -1  # the period of an index that comes before the first, such as stock[0]
_TELLING = 3  # periods, from which on a set with the same members is hardly a coincidence


class TimeIndex:
    """A set counts as time if it is `time`, lies within it or around it, or is made from it.

    If `time` is a plain list or a range, the sets with just those members count.
    """

    def __init__(self, time: Any) -> None:
        is_set = isinstance(time, SetData) and time.isordered() and time.dimen == 1
        if not (is_set or isinstance(time, list | tuple | range)) or not len(time):
            raise ModelError(
                "time must be the model's ordered Set or RangeSet of periods, with single members, "
                f"not {described(time)}."
            )
        self._name = time.name if is_set else "time"
        self._family = [time, *filter(_is_named, _related(time))] if is_set else []
        self.labels: tuple[Hashable, ...] = tuple(time)
        self._periods = {label: period for period, label in enumerate(self.labels)}
        self._places: dict[
            int, list[int]
        ] = {}  # by component, the parts of its index that are time
        self._lookalikes: dict[int, list[str]] = {}

    def period(self, part: Any) -> int | None:
        """Return the period of an element, or None if it has no time index."""
        labels = [
            as_tuple(each.index())[place]
            for each in _with_blocks(part)
            for place in self._places_in(each.parent_component())
        ]
        if len(labels) > 1:
            raise ModelError(
                f"{part.name} has two indices in the time set {self._name}, so its period is "
                "not clear. Index it by the period in which it is decided or revealed, and by a "
                "separate set for the other, such as a set of lead times."
            )
        return self._period_of(labels[0], part) if labels else None

    def warn_of_lookalikes(self, untimed: list[Any]) -> None:
        """Warn of elements without a period whose index set has nearly the members of time."""
        names = {
            f"{part.parent_component().name} (by {name})": None
            for part in untimed
            for each in _with_blocks(part)
            for name in self._lookalikes[id(each.parent_component())]
        }
        if names:
            warn(
                f"These are not indexed by the time set {self._name}, but by a set that looks "
                f"like it, and so have no period: {listed(list(names))}. If that set is time, "
                f"declare one of the two within the other, or write it as {self._name} | {{0}}."
            )

    def _period_of(self, label: Any, part: Any) -> int:
        if label in self._periods:
            return self._periods[label]
        with suppress(TypeError):
            if label < self.labels[0]:
                return AT_THE_START
            if label > self.labels[-1]:
                return len(self.labels) - 1
        raise ModelError(
            f"{part.name} has the time index {label!r}, which is no member of {self._name} and "
            "comes neither before nor after all of them. Add it to that set."
        )

    def _places_in(self, component: Any) -> list[int]:
        if id(component) not in self._places:
            sets = _factors(component.index_set()) if component.is_indexed() else []
            self._places[id(component)] = [k for k, each in enumerate(sets) if self._is_time(each)]
            self._lookalikes[id(component)] = [
                each.name for each in sets if self._looks_alike(each)
            ]
        return self._places[id(component)]

    def _is_time(self, members: Any) -> bool:
        if members is None:
            return False
        if not self._family:
            return members.isordered() and tuple(members) == self.labels
        return any(each is known for each in _related(members) for known in self._family)

    def _looks_alike(self, members: Any) -> bool:
        if members is None or not members.isfinite():
            return False
        own = set(members)
        if own == self._periods.keys() and not _is_named(members):
            return True
        if len(self.labels) < _TELLING:
            return False
        if own > self._periods.keys():
            return len(own) <= len(self.labels) + 2
        return len(own) > _TELLING and len(own ^ self._periods.keys()) <= 1


def _is_named(members: Any) -> bool:
    block = members.parent_block()
    return block is not None and block.component(members.local_name) is members


def _with_blocks(part: Any) -> list[Any]:
    found = []
    while part is not None:
        found.append(part)
        part = part.parent_block()
    return found


def _factors(members: Any) -> list[Any]:
    """Return the set behind each part of an index, or None where there is none."""
    if isinstance(members, SetProduct):
        return [each for factor in members.subsets() for each in _factors(factor)]
    if not isinstance(width := members.dimen, int) or width == 1:
        return [members]
    for source in _sources(members):
        if source.dimen == width and any(each is not None for each in _factors(source)):
            return _factors(source)
    return [None] * width


def _sources(members: Any) -> list[Any]:
    """Return the sets that this one is made from, or declared within."""
    if isinstance(members, SetOperator):
        operands = list(members._sets)
        return operands[:1] if "Difference" in type(members).__name__ else operands
    return [members.domain] if members.domain is not members else []


def _related(members: Any) -> list[Any]:
    return [members, *(each for source in _sources(members) for each in _related(source))]
