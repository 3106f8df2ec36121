"""The variables, expressions and rows that a user asks about, as indicators."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pyomo.core.base.constraint import Constraint
from pyomo.core.base.expression import Expression
from pyomo.core.base.objective import Objective
from pyomo.core.base.param import Param
from pyomo.core.base.var import Var
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import native_numeric_types, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyscpb.core.errors import ModelError
from pyscpb.core.stage.graph import NUMPY
from pyscpb.core.stage.indicators import CONSTANT, IndicatorList, Indicators, Linear
from pyscpb.readers.compiled import add_named, dual_place
from pyscpb.readers.pyomo.compiler import FIRST, SECOND, Compiled
from pyscpb.readers.pyomo.components import described, elements, members
from pyscpb.readers.pyomo.expressions.reader import followed

Term = Linear | int
_OPERATIONS = (
    (numeric.DivisionExpression, "quotient"),
    (numeric.PowExpression, "power"),
    (numeric.ProductExpression, "product"),
    (numeric.MaxExpression, "max"),
    (numeric.MinExpression, "min"),
    (numeric.Expr_ifExpression, "if"),
    (relational.EqualityExpression, "=="),
)


class ExpressionReader(StreamBasedExpressionVisitor):
    """Reads a Pyomo expression into an indicator's terms. It need not be convex or smooth.

    `places` holds, by id, the place of each variable and random parameter among the terms.
    `derived` holds what each Param stands for that was initialised from a random one.
    """

    def __init__(
        self, found: IndicatorList, places: Mapping[int, int], derived: Mapping[int, Any]
    ) -> None:
        super().__init__()
        self._derived = derived
        self._found, self._places, self._name = found, places, ""
        self._named: dict[int, Term] = {}  # Expressions may use each other many times over

    def read(self, expression: Any, name: str) -> Term:
        """Return an expression as a linear form or a node. Messages call it `name`."""
        self._name = name
        return self.walk_expression(expression)

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, child: Any, number: int) -> tuple[bool, Any]:
        if child is None:
            raise ModelError(f"{self._name} has no expression. Give it one.")
        if child.__class__ in native_numeric_types or isinstance(child, bool):
            return False, {CONSTANT: float(child)}
        if child.is_expression_type() or id(child) in self._derived:
            return id(child) not in self._named, self._named.get(id(child))
        if id(child) in self._places:
            return False, {self._places[id(child)]: 1.0}
        if child.is_variable_type() and not child.fixed:
            where = "" if child.name == self._name else f", on which {self._name} depends,"
            raise ModelError(
                f"The variable {child.name}{where} has no value in a scenario: no active row or "
                "objective of this program's models uses it."
            )
        return False, {CONSTANT: float(value(child))}

    def enterNode(self, node: Any) -> tuple[Any, list[Term]]:
        return (followed(self._derived, node),) if id(node) in self._derived else node.args, []

    def exitNode(self, node: Any, parts: list[Term]) -> Term:
        if node.is_named_expression_type() or id(node) in self._derived:
            return self._named.setdefault(id(node), parts[0])
        if isinstance(node, numeric.SumExpression):
            return self.total(parts)
        if isinstance(node, numeric.NegationExpression):
            return self.times(parts[0], -1.0)
        numbers = [_number(part) for part in parts]
        if isinstance(node, numeric.ProductExpression) and numbers[0] is not None:
            return self.times(parts[1], numbers[0])
        if isinstance(node, numeric.ProductExpression) and numbers[1] is not None:
            return self.times(parts[0], numbers[1])
        if isinstance(node, numeric.DivisionExpression) and numbers[1]:
            return self.times(parts[0], 1 / numbers[1])
        if isinstance(node, relational.RangedExpression):
            signs = ("<" if strict else "<=" for strict in node.strict)
            sides = [self._apply(sign, parts[k : k + 2]) for k, sign in enumerate(signs)]
            return self._apply("product", sides)
        if isinstance(node, relational.InequalityExpression):
            return self._apply("<" if node.strict else "<=", parts)
        name = next((name for kind, name in _OPERATIONS if isinstance(node, kind)), None)
        if name is None and isinstance(node, numeric.UnaryFunctionExpression):
            name = node.getname()
        if name not in NUMPY:
            raise ModelError(f"{self._name} uses {node.getname()}, which cannot be evaluated.")
        return self._apply(str(name), parts)

    def total(self, parts: list[Term]) -> Term:
        form: Linear = defaultdict(float)
        for part in parts:
            for place, coefficient in part.items() if isinstance(part, dict) else ():
                form[place] += coefficient
        nodes = [part for part in parts if not isinstance(part, dict)]
        return self._found.node("sum", dict(form), *nodes) if nodes else dict(form)

    def times(self, part: Term, factor: float) -> Term:
        if isinstance(part, dict):
            return {place: factor * coefficient for place, coefficient in part.items()}
        return self._found.node("product", {CONSTANT: factor}, part)

    def _apply(self, operation: str, parts: list[Term]) -> Term:
        numbers = [_number(part) for part in parts]
        if None not in numbers and operation != "quotient":
            return {CONSTANT: float(NUMPY[operation](*numbers))}
        return self._found.node(operation, *parts)


def _number(part: Term) -> float | None:
    is_number = isinstance(part, dict) and part.keys() <= {CONSTANT}
    return part.get(CONSTANT, 0.0) if isinstance(part, dict) and is_number else None


def named_parts(objective: Any, reader: ExpressionReader) -> dict[str, list[tuple[float, Any]]]:
    """Return the named Expressions that an objective adds up, with their factors, by component.

    One that is all of the objective is split in turn.
    """
    found: dict[str, list[tuple[float, Any]]] = defaultdict(list)
    pending, others = [(1.0, objective.expr)], 0
    while pending:
        factor, node = pending.pop()
        if not getattr(node, "is_expression_type", bool)():
            others += 1
        elif getattr(node, "ctype", None) is Expression:
            inner = named_parts(node, reader) if not (pending or found or others) else {}
            for name, parts in (inner or {elements([node])[0].component: [(1.0, node)]}).items():
                found[name] += [(factor * weight, part) for weight, part in parts]
        elif isinstance(node, numeric.LinearExpression):
            others += 1
        elif isinstance(node, numeric.SumExpression):
            pending += [(factor, part) for part in reversed(node.args)]
        elif isinstance(node, numeric.NegationExpression):
            pending.append((-factor, node.args[0]))
        elif (scaled := _scaled(node, reader)) is not None:
            pending.append((factor * scaled[0], scaled[1]))
        else:
            others += 1
    return found


def _scaled(node: Any, reader: ExpressionReader) -> tuple[float, Any] | None:
    """Return the number and the expression of which a node is the product, if it is one."""
    is_quotient = isinstance(node, numeric.DivisionExpression)
    if isinstance(node, numeric.MonomialTermExpression):
        return None
    if not is_quotient and not isinstance(node, numeric.ProductExpression):
        return None
    for factor, part in (node.args[::-1],) if is_quotient else (node.args, node.args[::-1]):
        is_certain = not getattr(factor, "is_potentially_variable", bool)()
        if is_certain and (number := _number(reader.read(factor, "The objective"))):
            return 1 / number if is_quotient else number, part
    return None


def indicators_of(compiled: Compiled, targets: list[Any], with_duals: bool) -> Indicators:
    """Compile components, names and expressions as indicators, and `with_duals` rows too."""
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
    """Return the component of this name in the latest model that has one, or None."""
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
