"""Expressions such as `m.v[m.k]`, which Pyomo leaves open if the index `k` is a variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyscpb.modeling.forms import Refusal


def resolved(node: Any, value_of: Callable[[Any], Any]) -> Any:
    """The element that it stands for, given the function that evaluates each part of an index."""
    owner, *parts = node.args
    index = tuple(value_of(part) for part in parts)
    try:
        return owner[index if len(index) > 1 else index[0]]
    except (KeyError, ValueError):
        shown = ", ".join(map(repr, index))
        raise Refusal(
            f"uses {node}, but {owner.name} has nothing at {shown}. Check the value of the index."
        ) from None
