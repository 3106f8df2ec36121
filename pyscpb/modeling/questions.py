"""The variables, expressions and rows that a user asks about, as indicators."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from pyomo.core.base.constraint import Constraint
from pyomo.core.base.expression import Expression
from pyomo.core.base.objective import Objective
from pyomo.core.base.param import Param
from pyomo.core.base.var import Var

from pyscpb.errors import ModelError
from pyscpb.modeling.compiler import FIRST, SECOND, Compiled
from pyscpb.modeling.components import described, elements, members
from pyscpb.modeling.expressions import ExpressionReader, Term, named_parts
from pyscpb.stage.indicators import IndicatorList, Indicators
from pyscpb.transforms.named_terms import add_named, dual_place


def indicators_of(compiled: Compiled, targets: list[Any], with_duals: bool) -> Indicators:
    found, problem = IndicatorList(), compiled.problem
    reader = ExpressionReader(found, compiled.terms, compiled.copies.expressions)
    rows = defaultdict(list)
    for number, row in enumerate(compiled.rows[SECOND] if with_duals else ()):
        rows[id(row)].append(number)
    for target in targets:
        component = component_named(compiled, target) if isinstance(target, str) else target
        kind = getattr(component, "ctype", None)
        if isinstance(target, str) and kind not in (Expression, Objective):
            add_named(found, problem, target, with_duals)
        elif kind in (Var, Expression, Objective, Param):
            parts = members(component)
            # An indexed variable may have elements that the model never uses.
            known = [
                part for part in parts if kind is not Var or id(part) in compiled.terms
            ] or parts
            for part, element in zip(known, elements(known), strict=True):
                name = compiled.names.get(id(part), (part, element.name))[1]
                found.add(name, reader.read(part, name), part.index())
        elif kind is Constraint and with_duals:
            known = [part for part in members(component) if id(part) in rows]
            if not known:
                raise _no_dual(compiled, component)
            for part in known:
                found.add(
                    part.name,
                    {dual_place(problem, row): 1.0 for row in rows[id(part)]},
                    part.index(),
                )
        elif getattr(component, "is_expression_type", bool)() and component.is_numeric_type():
            found.add(str(component), reader.read(component, "The expression"))
        else:
            duals = ", and of a Constraint its dual" * with_duals
            raise ModelError(
                f"A scenario has no value of {described(target)}. It has one of a variable or an "
                f"Expression{duals}."
            )
    return found.finished()


def component_named(compiled: Compiled, name: str) -> Any:
    for model in reversed(compiled.layout.models.values()):
        try:
            component = model.find_component(name)
        except (OSError, ValueError, IndexError):  # Pyomo cannot parse the name
            return None
        if component is not None:
            return component
    return None


def _no_dual(compiled: Compiled, component: Any) -> ModelError:
    if not set(map(id, members(component))).isdisjoint(map(id, compiled.rows[FIRST])):
        return ModelError(
            f"{component.name} is a row of the first stage, so it has no dual in a scenario. Its "
            "shadow price is in result.duals."
        )
    return ModelError(
        f"{component.name} has no dual, since it is not an active row of the second stage with a "
        "variable in it."
    )


def objective_parts(compiled: Compiled) -> Indicators:
    """Return the share of the objective that each of its named Expressions makes up."""
    found, layout = IndicatorList(), compiled.layout
    reader = ExpressionReader(found, compiled.terms, compiled.copies.expressions)
    parts: dict[str, list[Term]] = defaultdict(list)
    for objective in layout.first.objectives + layout.second.objectives:
        for name, terms in named_parts(objective, reader).items():
            parts[name] += [reader.times(reader.read(part, name), factor) for factor, part in terms]
    for name, values in parts.items():
        found.add(name, reader.total(values))
    return found.finished()
