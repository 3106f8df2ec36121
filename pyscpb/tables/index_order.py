"""Which column, or level of headings, holds which part of an index, when several could.

An *order* lists their names as `index=` would: one for each part, in the parameter's order.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import DataError
from pyscpb.stage.labels import Element
from pyscpb.tables.names import folded

Order = tuple[Any, ...]
_SETS_OF_TIME = {"t", "time", "period", "step", "hour", "day", "week", "month", "quarter"}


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
