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
    """One call of `expectation_constraint`, `cvar_constraint` or `chance_constraint`."""

    targets: list[Any]
    constraint_type: ConstraintType

    def __post_init__(self) -> None:
        for target in self.targets or [None]:
            if getattr(target, "ctype", None) is not Constraint:
                given = described(target) if self.targets else "an empty list"
                raise ModelError(
                    f"{self.constraint_type.call} takes a Constraint of the model, an element of "
                    f"one or a list of these, not {given}. Add the row to the model, and pass that."
                )
        for row in self.rows:
            is_two_sided = row.expr.nargs() + row.equality > 2  # a range or an equality
            if self.constraint_type.kind == "cvar" and is_two_sided:
                raise self.constraint_type.two_sided(row.name)

    @property
    def rows(self) -> list[Any]:
        return [row for target in self.targets for row in members(target)]

    @property
    def name(self) -> str:
        """Return the name of a single target, or those of the components of several."""
        owners = [
            each if len(self.targets) == 1 else each.parent_component() for each in self.targets
        ]
        return listed(list(dict.fromkeys(owner.name for owner in owners)))


class RequiredRowBook:
    """Collects the stage's rows that each required Pyomo row has become."""

    def __init__(self, declared: list[RequiredRows]) -> None:
        self._declared = declared
        self._rows: dict[int, list[Requirement]] = defaultdict(list)
        self._types: dict[int, ConstraintType] = {}
        self._seen: set[int] = set()
        for each in declared:
            for row in each.rows:
                if id(row) in self._types:
                    raise ModelError(
                        f"{row.name} is given to an expectation, CVaR or chance constraint twice. "
                        "Write a second row for a second limit, or make a new program to "
                        "change one."
                    )
                self._types[id(row)] = each.constraint_type

    def constraint_type_of(self, row: Any) -> ConstraintType | None:
        """Note that the compiler has met a row, and return its type if it is a service level."""
        self._seen.add(id(row))
        return self._types.get(id(row))

    def note(
        self, row: Any, name: str, number: int, lower: float, upper: float, constant: float
    ) -> None:
        """Record that the row has become this one of the second stage, with these limits."""
        constraint_type = self._types[id(row)]
        if constraint_type.kind == "chance":
            lower, upper, constant = -math.inf, math.inf, 0.0
        self._rows[id(row)].append(
            Requirement(
                name, constraint_type.kind, (number,), constraint_type.level, lower, upper, constant
            )
        )

    def requirements(self, models: list[Any]) -> tuple[Requirement, ...]:
        """Return the requirements on the compiled rows. A deactivated row has none."""
        found = []
        for each in self._declared:
            for row in each.rows:
                if id(row) not in self._seen and not any(
                    row.model() is model.model() for model in models
                ):
                    raise ModelError(
                        f"{each.constraint_type.call} was given {row.name}, which belongs to "
                        "another model. Take it from the models that the program was built from."
                    )
            groups = [(row.name, self._rows[id(row)]) for row in each.rows]
            if each.constraint_type.joint:
                groups = [(each.name, [part for _, parts in groups for part in parts])]
            for name, parts in groups:
                if each.constraint_type.kind != "chance":
                    found += parts
                elif parts:
                    found.append(
                        replace(parts[0], name=name, rows=tuple(part.rows[0] for part in parts))
                    )
        names = distinct(each.name for each in found)
        return tuple(replace(each, name=name) for each, name in zip(found, names, strict=True))
