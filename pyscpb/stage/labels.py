"""The user's names for what the compiled problem only numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Element:
    """`acres[wheat]` is the element `("wheat",)` of the variable or parameter `acres`."""

    name: str
    component: str
    index: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Labels:
    """The names of a stage's variables and rows."""

    variables: tuple[Element, ...]
    rows: tuple[str, ...]
    negated: frozenset[int] = frozenset()  # rows stored as minus the row that the user wrote
