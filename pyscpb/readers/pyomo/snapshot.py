"""A quick look at Pyomo models, which tells whether they may have changed since the last."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Constraint, Expression, Objective, Param, Var


@dataclass(frozen=True)
class Snapshot:
    """Two are equal if their `values` are. `held` keeps the objects of their ids alive."""

    values: list[Any]
    held: list[Any] = field(default_factory=list, compare=False)


def snapshot_of(models: Iterable[Any]) -> Snapshot:
    """Note every component, each number that can be set, and the identity of each expression."""
    values: list[Any] = []
    held: list[Any] = []
    for component in (each for model in models for each in model.component_objects()):
        kind = component.ctype
        held.append(component)
        values += component.active, len(component)
        if kind is Param and component.mutable:
            held += (each(exception=False) for each in component._data.values())
        elif kind is Var:
            for each in component.values():
                held += each._lb, each._ub, each._domain, each.value if each.fixed else None
        elif kind in (Constraint, Objective, Expression):
            for each in component.values():
                held += each.expr, each.active, getattr(each, "sense", None)
        elif hasattr(component, "_data") and hasattr(component, "deactivate"):
            values += (each.active for each in component.values())
    values += (each if type(each) in (int, float) else id(each) for each in held)
    return Snapshot(values, held)
