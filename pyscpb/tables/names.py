"""Matches the user's labels, such as column headings or keys, to a parameter's elements.

An *order* names the column, or the level of headings, that holds each part of a parameter's index.
It lists them as the argument `index=` does.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.core.stage.labels import Element
from pyscpb.tables.dates import clock_of, month_of, weekday_of

# A hyphen before a digit may be a sign, so it stays.
_SEPARATORS = re.compile(r"""(?:[\s\[\](),;:'"‘’“”_/|\u200b\ufeff]|-(?![\d.]))+""")
_UNIT = re.compile(r" [(\[][^()\[\]]{1,20}[)\]]$")  # as in "north (MW)"
_BETWEEN_DIGITS = re.compile(r"(?<!\d) | (?!\d)")
_SETS_OF_TIME = {"t", "time", "period", "step", "hour", "day", "week", "month", "quarter"}

Order = tuple[Any, ...]


def spelled(label: object) -> str:
    """Return a label as the text that a person would type."""
    if isinstance(label, tuple):
        return ",".join(spelled(part) for part in label)
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return label.date().isoformat()
    if (
        isinstance(label, datetime.time | datetime.timedelta)
        and (clock := clock_of(label)) is not None
    ):
        minutes, seconds = divmod(round(clock.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return "" if label is None else str(label)


def folded(label: object) -> str:
    """Return a label's key for matching, which ignores case, spaces and punctuation.

    It is equal for `New York, 1`, `('new york', 1)` and `newyork_1`, but not for `1,12` and `11,2`.
    """
    text = unicodedata.normalize("NFKC", spelled(label)).casefold()
    return _BETWEEN_DIGITS.sub("", _SEPARATORS.sub(" ", text))


def meaning(label: object) -> str:
    """Like `folded`, and also equal for `Oct` and `October`, or for `6:00` and `06:00:00`."""
    if isinstance(label, tuple):
        return folded(tuple(map(meaning, label)))
    if month := month_of(label):
        return f"month#{month}#"
    if (weekday := weekday_of(label)) and len(str(label)) > 2:  # FR and SA are countries too
        return f"weekday#{weekday}#"
    clock = clock_of(label)
    return folded(label if clock is None else clock)


class Matcher:
    """Finds elements among labels, by their full name or else by their index."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self._is_calendar = len(elements) > 2 and all(
            month_of(part) or weekday_of(part) or clock_of(part) is not None
            for part in (element.index[-1] if element.index else None for element in elements)
        )
        self._spellings = [self._spellings_of(element) for element in elements]
        self._uses = Counter(name for names in self._spellings for name in set(names))

    def knows(self, label: object) -> bool:
        """Whether the label could stand for one of the elements."""
        return folded(label) in self._uses

    def candidates(self, labels: Sequence[object]) -> list[list[int]]:
        """For each element, the positions of the labels that fit it best."""
        positions: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            positions.setdefault(folded(label), []).append(position)
        for bare, those in _without_units(labels).items():
            positions.setdefault(bare, those)
        if self._is_calendar:
            meant: dict[str, list[int]] = {}
            for position, label in enumerate(labels):
                meant.setdefault(meaning(label), []).append(position)
            positions = meant | positions
        found = []
        for element, names in zip(self.elements, self._spellings, strict=True):
            name = next((name for name in names if name in positions), None)
            fitting = [] if name is None else positions[name]
            if name is not None and self._uses[name] > 1:
                fitting = _closest(element, labels, fitting)
            found.append(fitting)
        return found

    def problem(self, labels: Sequence[object], found: list[list[int]], noun: str) -> str | None:
        """Say why the `candidates` do not give each element a label of its own, or return None."""
        owners: dict[int, Element] = {}
        for element, positions in zip(self.elements, found, strict=True):
            if not positions:
                return f"no {noun} is named for {element.name}"
            if len(positions) > 1:
                one, other = (spelled(labels[position]) for position in positions[:2])
                return f"the {noun}s {one!r} and {other!r} both fit {element.name}"
            owner = owners.setdefault(positions[0], element)
            if owner is not element:
                label = spelled(labels[positions[0]])
                return f"the {noun} {label!r} fits both {owner.name} and {element.name}"
        return None

    def _spellings_of(self, element: Element) -> list[str]:
        short = element.component.rpartition(".")[2]
        names: list[object] = [element.name, (element.component, *element.index)]
        names += [(short, *element.index), element.index]
        if len(self.elements) == 1:
            names += [element.component, short]
        meant = [meaning(element.index)] if self._is_calendar else []
        return [name for name in [*map(folded, names), *meant] if name]


def _without_units(labels: Sequence[object]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if isinstance(label, str) and (unit := _UNIT.search(label)):
            positions.setdefault(folded(label[: unit.start()]), []).append(position)
    return positions


def _closest(element: Element, labels: Sequence[object], positions: list[int]) -> list[int]:
    """Indices such as `a` and `A`, or `1` and `"1"`, are told apart by their exact form."""
    forms: list[Hashable] = [element.name, element.index]
    if len(element.index) == 1:
        forms.append(element.index[0])
    texts = [spelled(form) for form in forms]
    return (
        [position for position in positions if labels[position] in forms]
        or [position for position in positions if spelled(labels[position]).strip() in texts]
        or positions
    )


def orders_asked(orders: Sequence[Order], index: Sequence[Any], time: Any = None) -> list[Order]:
    """Return the orders that `index=` asks for. It may leave out `time`, the timestamps."""
    asked = list(map(folded, index))
    return [
        order
        for order in orders
        if asked in (list(map(folded, order)), [folded(name) for name in order if name != time])
    ]


def orders_by_sets(orders: Sequence[Order], sets: Sequence[str], time: Any = None) -> list[Order]:
    """Return the orders in which most headings are the names of their parts' sets."""

    def agree(heading: Any, name: str) -> bool:
        is_time = time is not None and heading == time and _singular(name) in _SETS_OF_TIME
        return is_time or bool(name and _singular(heading) == _singular(name))

    counts = [sum(map(agree, order, sets)) if len(order) == len(sets) else 0 for order in orders]
    return [order for order, count in zip(orders, counts, strict=True) if count == max(counts)]


def _singular(name: Any) -> str:
    text = folded(name)
    return text.removesuffix("s") if len(text) > 3 else text


def unfit_index(place: str, index: Sequence[Any], orders: Sequence[Order]) -> DataError:
    """Return the error for an `index=` that matches none of the possible orders."""
    fitting = " or ".join(f"index={list(order)!r}" for order in orders[:2] if all(order))
    return DataError(
        f"{place}: index={list(index)!r} does not name, for each part of the parameter's index, "
        f"the column or level of headings that holds its labels. "
        + (f"Pass {fitting}." if fitting else "Leave it out.")
    )


def require_one_reading(
    place: str, readings: Mapping[Order, Array], elements: Sequence[Element]
) -> None:
    """Refuse orders that give different scenarios. Each reading has a column for each element."""
    (order, values), *others = readings.items()
    for other, other_values in others:
        rows = min(len(values), len(other_values))
        one, two = values[:rows], other_values[:rows]
        differing = np.argwhere((one != two) & ~(np.isnan(one) & np.isnan(two)))
        if len(differing) or len(values) != len(other_values):
            row, column = differing[0] if len(differing) else (0, 0)
            raise DataError(
                f"{place} can be read in two ways, since parts of the index of "
                f"{elements[column].component} share their labels. In scenario {row + 1}, "
                f"{elements[column].name} is {one[row, column]:g} with index={list(order)!r}, and "
                f"{two[row, column]:g} with index={list(other)!r}. Pass the one that is in the "
                "parameter's order, or head each with the name of its set."
            )
