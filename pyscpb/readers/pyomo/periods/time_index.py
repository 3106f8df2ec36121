"""The part of a variable's or a parameter's index that is declared to be time."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pyomo.core import Param, Var
from pyomo.core.base.set import SetData, SetOf, SetOperator, SetProduct

from pyscpb.core.errors import ModelError, listed
from pyscpb.readers.pyomo.components import as_tuple, described


@dataclass(frozen=True)
class IndexPart:
    """One part of an element's index, which begins with the indices of its blocks."""

    position: int
    label: Hashable
    members: Any  # the set that it comes from, or None inside a set of tuples


class TimeIndex:
    """The periods of a model, and which index sets count as time.

    Beside the set `time` itself, say `T`, these do:

    - a set within it: `Set(within=m.T, initialize=[2, 3])`;
    - a set around it: `m.T0`, where `m.T = Set(within=m.T0, ...)`;
    - a set that is made from it: `m.T | {0}`.

    If `time` is a plain list or a range, it stands for the model's set with just those members.
    """

    def __init__(self, time: Any, model: Any) -> None:
        is_set = isinstance(time, SetData) and time.isordered() and time.dimen == 1
        if not (is_set or isinstance(time, list | tuple | range)) or not len(time):
            raise ModelError(
                "time must be the model's ordered Set or RangeSet of periods, with single members, "
                f"not {described(time)}. For periods such as (year, month), index the model by one "
                "label for each, such as a date, or list each period's variables in stages=."
            )
        if is_set and time._parent is not None and time.model() is not model.model():
            raise ModelError(f"time is {time.name} of another model. Take it from the one passed.")
        self.labels: tuple[Hashable, ...] = tuple(time)
        self.periods = {label: period for period, label in enumerate(self.labels)}
        if len(self.periods) < len(self.labels):
            raise ModelError("time lists a period twice. List each once, in order.")
        self._factors: dict[int, list[tuple[Any, bool]]] = {}
        self._disjunctions = _disjunctions_by_disjunct(model)
        named = time if is_set else _set_with_members(model, self.labels)
        self._family = [] if named is None else [named, *filter(_is_named, _related(named))]
        self.name = named.name if named is not None and _is_named(named) else "time"

    @property
    def is_plain(self) -> bool:
        """Tell whether any plain list or range of the periods counts as time."""
        return not self._family

    def parts(self, element: Any) -> list[IndexPart]:
        """Return all parts of an element's index."""
        return [part for part, _ in self._parts(element)]

    def time_part(self, element: Any) -> IndexPart | None:
        """Return the part of an element's index that is time, if it has one.

        What lies in a disjunct has the time of its disjunction.
        """
        found = [part for part, is_time in self._parts(element) if is_time]
        if len(found) > 1 and self.is_plain:
            raise ModelError(
                f"time is a plain list or range, and two indices of {element.name} have its "
                "members. Index the periods by a Set or RangeSet of the model, and pass that set."
            )
        if len(found) > 1:
            raise ModelError(
                f"{element.name} has two indices in the time set {self.name}, so its period is "
                "not clear. Index it by the period in which it is decided or revealed, and by a "
                "separate set for the other, such as a set of lead times."
            )
        if found:
            return found[0]
        for block in _with_blocks(element) if self._disjunctions else ():
            if id(block) in self._disjunctions:
                return self.time_part(self._disjunctions[id(block)])
        return None

    def comes_first(self, part: IndexPart, element: Any) -> bool:
        """Tell whether its set lists a label that is no period before all the periods."""
        members = part.members
        if members is None or not members.isordered():
            return False
        order = [label for label in members if label == part.label or label in self.periods]
        if part.label in order[1:-1] and has_own_order(part):
            raise ModelError(
                f"{element.name} has the time index {part.label!r}, which is no member of "
                f"{self.name} and comes neither before nor after all of them. Add it to that set."
            )
        return len(order) > 1 and order[0] == part.label

    def is_lower(self, label: Any) -> bool | None:
        """Tell whether a label sorts before periods that ascend. None means that it cannot sort."""
        with suppress(TypeError):
            labels: tuple[Any, ...] = self.labels
            if not isinstance(label, str) and all(a < b for a, b in pairwise(labels)):
                return bool(label < labels[0])
        return None

    def _parts(self, element: Any) -> list[tuple[IndexPart, bool]]:
        found: list[tuple[IndexPart, bool]] = []
        for each in reversed(_with_blocks(element)):
            component = each.parent_component()
            if not component.is_indexed():
                continue
            if id(component) not in self._factors:
                sets = _factors(component.index_set())
                self._factors[id(component)] = [(own, self._is_time(own)) for own in sets]
            labels, factors = as_tuple(each.index()), self._factors[id(component)]
            if len(factors) != len(labels):  # a set whose members differ in length
                factors = [(None, False)] * len(labels)
            for label, (members, is_time) in zip(labels, factors, strict=True):
                found.append((IndexPart(len(found), label, members), is_time))
        return found

    def _is_time(self, members: Any) -> bool:
        if members is None:
            return False
        if self.is_plain:
            return not _is_named(members) and _has_members(members, self.labels)
        return any(each is known for each in _related(members) for known in self._family)


def has_own_order(part: IndexPart) -> bool:
    """Tell whether the user put a part's set in order. A union has only its operands' order."""
    members = part.members
    return members is not None and members.isordered() and not isinstance(members, SetOperator)


def _set_with_members(model: Any, labels: tuple[Hashable, ...]) -> Any:
    """Return the named set that a plain list of periods stands for, or None for unnamed sets.

    Several sets may have the same members, such as three plants and three periods. Then time is the
    one that indexes the mutable parameters.
    """
    for kind in (Param, Var):
        found: dict[str, Any] = {}
        for component in model.component_objects(kind):
            if kind is Param and not component.mutable:
                continue
            for members in _index_sets(component):
                if _has_members(members, labels):
                    named = members if _is_named(members) else None
                    found[members.name if named is not None else "a plain list or range"] = named
        if len(found) > 1:
            raise ModelError(
                f"time is a plain list or range, and several index sets have its members: "
                f"{listed(list(found))}. Index the periods by a Set or RangeSet of the model, and "
                "pass that set as time."
            )
        if found:
            return found.popitem()[1]
    return None


def _index_sets(component: Any) -> list[Any]:
    owners = [each.parent_component() for each in _with_blocks(component)]
    sets = [each for owner in owners if owner.is_indexed() for each in _factors(owner.index_set())]
    return [each for each in sets if each is not None]


def _has_members(members: Any, labels: Collection[Hashable]) -> bool:
    return members.isfinite() and len(members) == len(labels) and set(members) == set(labels)


def _disjunctions_by_disjunct(model: Any) -> dict[int, Any]:
    return {
        id(disjunct): disjunction
        for kind in model.collect_ctypes()
        if kind.__name__ == "Disjunction"
        for disjunction in model.component_data_objects(kind)
        for disjunct in disjunction.disjuncts
    }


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
        factors = members.subsets(expand_all_set_operators=False)
        return [each for factor in factors for each in _factors(factor)]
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
    if isinstance(members, SetOf) and isinstance(members._ref, SetData):
        return [members._ref]
    return [members.domain] if members.domain is not members else []


def _related(members: Any) -> list[Any]:
    return [members, *(each for source in _sources(members) for each in _related(source))]
