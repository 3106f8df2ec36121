"""The user's names for the variables and rows that a compiled problem only numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array


@dataclass(frozen=True)
class Element:
    """One entry of an indexed variable or parameter.

    The entry with the `name` `acres[wheat]` has the `component` `acres` and the `index`
    `("wheat",)`.
    """

    name: str
    component: str
    index: tuple[Hashable, ...] = ()
    # For a parameter, the name of the set of each part of the index. It may head a column.
    sets: tuple[str, ...] = field(default=(), compare=False, repr=False, metadata={"stored": False})

    def without_part(self, position: int | None) -> Element:
        """Return the element without this part of its index, and named without its blocks'."""
        index = tuple(label for place, label in enumerate(self.index) if place != position)
        name = self.component + (f"[{','.join(map(str, index))}]" if index else "")
        sets = tuple(each for place, each in enumerate(self.sets) if place != position)
        return replace(self, name=name, index=index, sets=sets)


@dataclass(frozen=True)
class Caption:
    """The names of a component's sets, one for each part of its index, and its `doc` and units."""

    sets: tuple[str, ...] = ()
    doc: str = ""
    units: str = ""


@dataclass(frozen=True)
class SpecialSet:
    """A special ordered set (SOS): only `level` adjacent `members` may differ from 0.

    We add a binary *switch* for each such run of neighbours, and exactly one of them is 1.
    """

    members: tuple[int, ...]  # -1 for a fixed one that is no variable of the stage
    level: int

    @property
    def switches(self) -> int:
        return len(self.members) - self.level + 1


@dataclass(frozen=True)
class Labels:
    """The names of a stage's variables and rows."""

    variables: tuple[Element, ...]
    rows: tuple[str, ...]
    negated: frozenset[int] = frozenset()  # rows stored as minus the row that the user wrote
    added: int = 0  # the last variables, which are switches and which the user never sees
    sets: tuple[SpecialSet, ...] = ()  # of a first stage, in the order of their switches

    @property
    def own(self) -> tuple[Element, ...]:
        """The user's own variables."""
        return self.variables[: len(self.variables) - self.added]

    def completed(self, values: Array) -> Array:
        """Return the values of the user's variables, followed by the switches that suit them."""
        parts = [values]
        for special in self.sets:
            sizes = np.abs(np.append(values, 0.0)[list(special.members)])
            runs = np.convolve(sizes, np.ones(special.level), "valid")
            parts.append(np.arange(special.switches) == runs.argmax())
        return np.concatenate(parts)
