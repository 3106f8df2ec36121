"""A variable's values in a result, as a number or a pandas Series."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any

from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError
from pyscpb.results.record import Record, entries, set_names
from pyscpb.stage.labels import Element


class UnknownVariable(ModelError, KeyError):
    """It is a KeyError too, as any other subscript would raise."""

    def __str__(self) -> str:
        return str(self.args[0])


def values_of(record: Record, key: Any) -> Any:
    """`key` is a name, or a Pyomo variable, an element of one, a Reference or a slice."""
    if isinstance(key, str) and key in record.decision:
        return record.decision[key]
    if not isinstance(key, str) and not _is_slice(key) and not _is_indexed(key):
        return (
            values_of(record, key.name) if hasattr(key, "parent_block") else _unknown(record, key)
        )
    pairs = entries(record)
    if isinstance(key, str):
        own = [
            pair
            for pair in pairs
            if pair[0].name.startswith(f"{key}[") and "]." not in pair[0].name[len(key) :]
        ]
        chosen = [pair for pair in pairs if pair[0].component == key] or own
    else:
        names = {each.name for each in (key if _is_slice(key) else key.values())}
        chosen = [pair for pair in pairs if pair[0].name in names]
    if not chosen:
        return _unknown(record, key)
    return _series(record, chosen, key)


def _series(record: Record, chosen: list[tuple[Element, float]], key: Any) -> Any:
    import pandas

    first = chosen[0][0]
    indices, names = [element.index for element, _ in chosen], set_names(record, first)
    if len(set(indices)) < len(indices) or len(set(map(len, indices))) > 1:
        indices, names = [(element.name,) for element, _ in chosen], [""]
    elif not isinstance(key, str) or key != first.component:
        # The indices of the blocks that hold the variable go without saying.
        own = str(getattr(key, "name", key)) if not _is_slice(key) else ""
        inside = all(element.name.startswith(f"{own}[") for element, _ in chosen)
        outer = _outer_width(own, chosen) if inside else 0
        indices, names = [index[outer:] for index in indices], names[outer:]
    levels = [name or None for name in names]
    if len(levels) == 1:
        index = pandas.Index([index[0] for index in indices], name=levels[0], tupleize_cols=False)
    else:
        index = pandas.MultiIndex.from_tuples(indices, names=levels)
    return pandas.Series([value for _, value in chosen], index, name=first.component)


def _outer_width(name: str, chosen: list[tuple[Element, float]]) -> int:
    """Return how many parts of the indices the blocks in this name account for."""
    width = sum(part.partition("]")[0].count(",") + 1 for part in name.split("[")[1:])
    is_shared = len({element.index[:width] for element, _ in chosen}) == 1
    return width if is_shared and width < len(chosen[0][0].index) else 0


def _is_slice(key: Any) -> bool:
    return type(key).__name__ == "IndexedComponent_slice"


def _is_indexed(key: Any) -> bool:
    return bool(getattr(key, "is_indexed", bool)())


def _unknown(record: Record, key: Any) -> Any:
    name = (
        key
        if isinstance(key, str)
        else "That slice"
        if _is_slice(key)
        else str(getattr(key, "name", repr(key)))
    )
    known = list(dict.fromkeys(element.component for element, _ in entries(record)))
    raise UnknownVariable(
        f"{name} is not a first-stage variable. Among those are: "
        f"{listed(get_close_matches(name, known[:1000], n=3) or known)}. A second-stage variable "
        "or an Expression differs by scenario: ask program.evaluate(result, of=...) for its mean."
    )
