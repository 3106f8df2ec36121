"""The grouping of indexed names into time series, for tables and fan charts.

For example, `stock[north,3]` is the series `stock[north]` in period 3.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from pyscpb.core.arrays import Array

_INDEX = re.compile(r"\[((?:'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"|[^\]])*)\]")
_PART = re.compile(r"(?:'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"|[^,])+")
_ROLE = re.compile(r"^stage\d+\.")  # of a name that the models of several stages have


def series_names(names: Sequence[str], periods: Array, labels: Sequence[object]) -> list[str]:
    """Return each name without the part of its index that goes with the period, if one does."""
    groups: dict[tuple[str, int], list[tuple[int, list[list[str]]]]] = defaultdict(list)
    for place, name in enumerate(names):
        indexes = [_PART.findall(each) for each in _INDEX.findall(name)]
        groups[_INDEX.sub("[]", _ROLE.sub("", name)), sum(map(len, indexes))].append(
            (place, indexes)
        )
    found, taken = list(names), set()
    for (skeleton, _), members in groups.items():
        flat = [[part for index in indexes for part in index] for _, indexes in members]
        dropped = _time_part(flat, [int(periods[place]) for place, _ in members], labels)
        for place, indexes in members:
            name, count = skeleton.split("[]")[0], 0
            for index, rest in zip(indexes, skeleton.split("[]")[1:], strict=False):
                kept = [part for k, part in enumerate(index, count) if k != dropped]
                name, count = (
                    name + (f"[{','.join(kept)}]" if kept else "") + rest,
                    count + len(index),
                )
            found[place] = name
    # Two elements of one period, such as an initial stock and the first, are kept apart.
    for place in reversed(range(len(found))):
        if (found[place], periods[place]) in taken:
            found[place] = names[place]
        taken.add((found[place], periods[place]))
    return found


def _time_part(
    indexes: list[list[str]], periods: list[int], labels: Sequence[object]
) -> int | None:
    """Return the part that most often spells the period, among those that tell the period."""
    best, most = None, 0.0
    for place in range(len(indexes[0])):
        pairs = {(index[place], period) for index, period in zip(indexes, periods, strict=True)}
        if len(pairs) == len({part for part, _ in pairs}):
            spelled = sum(part.strip("'\"") == str(labels[period]) for part, period in pairs)
            score = (spelled + (len(set(periods)) > 1) * len(set(periods))) / len(pairs)
            if score > 0.5 and score >= most:
                best, most = place, score
    return best
