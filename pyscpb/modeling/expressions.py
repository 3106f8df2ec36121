"""Pyomo expressions as indicators, which need be neither convex nor smooth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pyomo.core.base.expression import Expression
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import native_numeric_types, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyscpb.errors import ModelError
from pyscpb.modeling.components import elements
from pyscpb.modeling.reader import followed
from pyscpb.stage.graph import NUMPY
from pyscpb.stage.indicators import CONSTANT, IndicatorList, Linear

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
    """`places` holds, by id, the place of each variable and random parameter among the terms.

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
