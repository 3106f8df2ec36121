"""The Pyomo constraints that the user has turned into service levels and risk limits."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core.base.constraint import Constraint

from pyscpb.core.errors import ModelError, distinct, listed
from pyscpb.core.stage.requirements import ConstraintType, Requirement
from pyscpb.readers.pyomo.components import described, members


@dataclass(frozen=True)
class RequiredRows:
    """One call that asks something of constraints, their elements or both."""

    targets: list[Any]
    demand: ConstraintType

    def __post_init__(self) -> None:
        for target in self.targets or [None]:
            if getattr(target, "ctype", None) is not Constraint:
                given = described(target) if self.targets else "an empty list"
                raise ModelError(
                    f"{self.demand.call} takes a Constraint of the model, an element of one or a "
                    f"list of these, not {given}. Add the row to the model, and pass that."
                )
        for row in self.rows:
            if self.demand.kind == "cvar" and row.expr.nargs() + row.equality > 2:
                raise self.demand.two_sided(row.name)

    @property
    def rows(self) -> list[Any]:
        return [row for target in self.targets for row in members(target)]

    @property
    def name(self) -> str:
        """A single element goes by its own name, and several by that of their component."""
        owners = [
            each if len(self.targets) == 1 else each.parent_component() for each in self.targets
        ]
        return listed(list(dict.fromkeys(owner.name for owner in owners)))


class RequiredRowBook:
    """Collects the stage's rows that each required Pyomo row has become."""

    def __init__(self, declared: list[RequiredRows]) -> None:
        self._declared = declared
        self._rows: dict[int, list[Requirement]] = defaultdict(list)
        self._demands: dict[int, ConstraintType] = {}
        self._seen: set[int] = set()
        for each in declared:
            for row in each.rows:
                if id(row) in self._demands:
                    raise ModelError(
                        f"{row.name} is given to an expectation, CVaR or chance constraint twice. "
                        "Write a second row for a second limit, or make a new program to "
                        "change one."
                    )
                self._demands[id(row)] = each.demand

    def constraint_type_of(self, row: Any) -> ConstraintType | None:
        self._seen.add(id(row))
        return self._demands.get(id(row))

    def note(
        self, row: Any, name: str, number: int, lower: float, upper: float, constant: float
    ) -> None:
        """Record that the row has become this one of the second stage, with these limits."""
        demand = self._demands[id(row)]
        if demand.kind == "chance":
            lower, upper, constant = -math.inf, math.inf, 0.0
        self._rows[id(row)].append(
            Requirement(name, demand.kind, (number,), demand.level, lower, upper, constant)
        )

    def requirements(self, models: list[Any]) -> tuple[Requirement, ...]:
        """A row that is deactivated asks nothing."""
        found = []
        for each in self._declared:
            for row in each.rows:
                if id(row) not in self._seen and not any(
                    row.model() is model.model() for model in models
                ):
                    raise ModelError(
                        f"{each.demand.call} was given {row.name}, which belongs to another model. "
                        "Take it from the models that the program was built from."
                    )
            groups = [(row.name, self._rows[id(row)]) for row in each.rows]
            if each.demand.joint:
                groups = [(each.name, [part for _, parts in groups for part in parts])]
            for name, parts in groups:
                if each.demand.kind != "chance":
                    found += parts
                elif parts:
                    found.append(
                        replace(parts[0], name=name, rows=tuple(part.rows[0] for part in parts))
                    )
        names = distinct(each.name for each in found)
        return tuple(replace(each, name=name) for each, name in zip(found, names, strict=True))
