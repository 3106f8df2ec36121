"""Pyomo expressions to forms, without recursion and in time linear in their size."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import numeric_expr, relational_expr, template_expr
from pyomo.core.expr.numvalue import value as pyomo_value

from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.expressions.algebra import Algebra, guarded
from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random
from pyscpb.readers.pyomo.expressions.forms import Form, Refusal, Sum, resolved

# A step yields each expression whose form it needs, and is sent that form.
Step = Generator[Any, Form, Any]
Pending = list[tuple[Any, Coefficient]]

_KINDS = (
    (template_expr.GetItemExpression, "indirect"),
    (numeric_expr.MonomialTermExpression, "monomial"),
    (numeric_expr.SumExpression, "sum"),
    (numeric_expr.NegationExpression, "negation"),
    (numeric_expr.ProductExpression, "product"),
    (numeric_expr.DivisionExpression, "quotient"),
    (numeric_expr.PowExpression, "power"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
    (numeric_expr.UnaryFunctionExpression, "function"),
    (numeric_expr.Expr_ifExpression, "if"),
    (relational_expr.RelationalExpression, "comparison"),
)


class Reader:
    """Reads Pyomo expressions into forms.

    `free` numbers the variables and `random` holds the random values, both by `id`.

    A variable that `free` lacks is a constant: its own value, or that of its entry in `originals`.
    `derived` holds what each Param stands for that was initialised from a random one. With
    `has_stand_ins`, some Params are in `free` too.
    """

    def __init__(
        self,
        algebra: Algebra,
        free: Mapping[int, int],
        originals: Mapping[int, Any],
        random: Mapping[int, Random],
        derived: Mapping[int, Any],
        has_stand_ins: bool = False,
    ) -> None:
        self._has_stand_ins = has_stand_ins
        self._algebra, self._derived = algebra, derived
        self._free, self._originals, self._random = free, originals, random
        self._named: dict[int, Form | None] = {}

    def form(self, expression: Any) -> Form:
        """Take an expression apart into its terms, or raise a `Refusal`."""
        if type(expression) in native_numeric_types:
            return Form(float(expression))
        steps, answer = [self._read(expression)], None
        while steps:
            try:
                steps.append(self._read(steps[-1].send(answer)))  # type: ignore[arg-type]
                answer = None
            except StopIteration as finished:
                steps.pop()
                answer = finished.value
        assert answer is not None
        return answer

    def constant(self, expression: Any) -> Coefficient:
        """Return the value of an expression that has no free variable."""
        if type(expression) in native_numeric_types:
            return float(expression)
        if self._has_stand_ins and (found := self._stand_in(expression)) is not None:
            raise Refusal(
                f"has the initial state {found.name} in a bound or in a variable's coefficient. It "
                "stands for a variable, so write a bound on it as a row, and use another Param for "
                "a coefficient."
            )
        if _kind(type(expression)) == "leaf" and id(expression) not in self._derived:
            return self._leaf(expression)
        return self.form(expression).constant

    def _stand_in(self, expression: Any) -> Any:
        """Return a Param in an expression that stands for a variable, or None if there is none."""
        return next((leaf for leaf in leaves(expression) if id(leaf) in self._free), None)

    def _read(self, expression: Any) -> Step:
        terms, free = Sum(), self._free
        pending: Pending = [(expression, 1.0)]
        while pending:
            node, factor = pending.pop()
            kind = _kind(type(node))
            if kind == "monomial":
                number, node = node.args
                factor, kind = factor * self.constant(number), "leaf"
            if kind == "leaf":
                variable = free.get(id(node))
                if variable is not None:
                    terms.linear.append((variable, factor))
                elif id(node) in self._derived:
                    yield from self._derived_parameter(node, factor, terms)
                else:
                    terms.constants.append(factor * self._leaf(node))
            elif kind == "sum":
                pending += [(term, factor) for term in reversed(node.args)]
            elif kind == "negation":
                pending.append((node.args[0], -factor))
            else:
                yield from self._operation(kind, node, factor, terms, pending)
        return terms.form()

    def _operation(
        self, kind: str, node: Any, factor: Coefficient, terms: Sum, pending: Pending
    ) -> Step:
        """Add a node to `terms`, or leave what is linear in it to `pending`."""
        if kind == "named":
            yield from self._named_expression(node, factor, terms, pending)
        elif kind == "product":
            yield from self._product(node, factor, terms, pending)
        elif kind == "quotient":
            divisor = yield node.args[1]
            if not divisor.is_constant:
                self._algebra.apply(terms, factor, kind, (yield node.args[0]), divisor)
            else:
                inverse = self._algebra.constant(kind, 1.0, divisor.constant)
                pending.append((node.args[0], factor * inverse))
        elif kind == "if":
            yield from self._choice(node, factor, terms, pending)
        elif kind == "indirect":
            pending.append((resolved(node, self._index), factor))
        elif kind == "other":
            terms.constants.append(factor * self._opaque(node))
        else:
            arguments = []
            for argument in node.args:
                arguments.append((yield argument))
            if kind == "comparison":
                terms.constants.append(factor * self._comparison(node, arguments))
            else:
                operation = node.getname() if kind == "function" else kind
                self._algebra.apply(terms, factor, operation, *arguments)

    def _named_expression(
        self, node: Any, factor: Coefficient, terms: Sum, pending: Pending
    ) -> Step:
        if node.expr is None:
            raise Refusal(f"uses the Expression {node.name}, which is empty. Give it a value.")
        # Keeping every form makes a long chain quadratic; keeping none makes reuse exponential.
        if id(node) not in self._named:
            self._named[id(node)] = None
            pending.append((node.expr, factor))
        else:
            form = self._named[id(node)] = self._named[id(node)] or (yield node.expr)
            terms.add(form, factor)

    def _derived_parameter(self, node: Any, factor: Coefficient, terms: Sum) -> Step:
        form = self._named.get(id(node))
        if form is None:
            form = self._named[id(node)] = yield followed(self._derived, node)
        terms.add(form, factor)

    def _is_random(self, leaf: Any) -> bool:
        return id(leaf) in self._random or id(leaf) in self._derived

    def _product(self, node: Any, factor: Coefficient, terms: Sum, pending: Pending) -> Step:
        # Taking out the constant factors first lets `price * total * total` stay a square.
        operands, unread = [], list(node.args)
        while unread:
            operand = unread.pop()
            if _kind(type(operand)) in ("product", "monomial"):
                unread += operand.args
            elif _kind(type(operand)) == "negation":
                unread += (-1.0, *operand.args)
            elif type(operand) in native_types:
                factor = factor * self._leaf(operand)
            elif operand.is_potentially_variable() or (
                self._has_stand_ins and self._stand_in(operand) is not None
            ):
                operands.append(operand)
            else:
                factor = factor * (yield operand).constant
        if len(operands) <= 1:
            pending.append((operands[0] if operands else 1.0, factor))
            return
        left = yield operands.pop()
        while len(operands) > 1:
            product = Sum()
            self._algebra.apply(product, 1.0, "product", left, (yield operands.pop()))
            left = product.form()
        self._algebra.apply(terms, factor, "product", left, (yield operands.pop()))

    def _choice(self, node: Any, factor: Coefficient, terms: Sum, pending: Pending) -> Step:
        test, then, otherwise = node.args
        condition = yield test
        if not condition.is_constant:
            raise _variable_condition()
        if not isinstance(condition.constant, Random):
            pending.append((then if condition.constant else otherwise, factor))
            return
        yes, no = (yield then), (yield otherwise)
        if yes.is_constant and no.is_constant:
            self._algebra.apply(terms, factor, "if", condition, yes, no)
            return
        for branch, taken_if in ((yes, True), (no, False)):
            weights = (1.0, 0.0) if taken_if else (0.0, 1.0)
            taken = self._algebra.constant("if", condition.constant, *weights)
            terms.add(guarded(self._algebra, branch, condition.constant, taken_if), factor * taken)

    def _index(self, part: Any) -> Any:
        """The value of a part of an index, which need not be a number."""
        if not hasattr(part, "is_expression_type"):
            return part
        if part.is_parameter_type() and not self._is_random(part):
            return pyomo_value(part, exception=False)
        form = self.form(part)
        if not form.is_constant or isinstance(form.constant, Random):
            raise Refusal(
                f"uses {part} as an index, and it is random or a variable that is not fixed. Fix "
                "it, or sum over the indices with a binary variable or an Expr_if for each."
            )
        return int(form.constant) if form.constant.is_integer() else form.constant

    def _comparison(self, node: Any, arguments: list[Form]) -> Coefficient:
        if not all(argument.is_constant for argument in arguments):
            raise _variable_condition()
        sides, compare = [argument.constant for argument in arguments], self._algebra.constant
        if isinstance(node, relational_expr.EqualityExpression):
            return compare("==", *sides)
        if isinstance(node, relational_expr.NotEqualExpression):
            return 1.0 + -compare("==", *sides)
        holds: Coefficient = 1.0
        for i, strict in enumerate(node.strict if len(sides) > 2 else [node.strict]):
            holds = holds * compare("<" if strict else "<=", sides[i], sides[i + 1])
        return holds

    def _opaque(self, node: Any) -> Coefficient:
        for leaf in leaves(node):
            if id(leaf) in self._free or self._is_random(leaf) or id(leaf) in self._originals:
                raise Refusal(
                    f"applies {node.getname()} to {leaf.name}. External functions and logical "
                    "operators are not supported: write it as an algebraic expression."
                )
        return self._number(node)

    def _leaf(self, node: Any) -> Coefficient:
        if type(node) in native_numeric_types:
            return float(node)
        if id(node) in self._random:
            return self._random[id(node)]
        node = self._originals.get(id(node), node)
        if type(node) not in native_types and node.is_variable_type() and not node.fixed:
            raise Refusal(
                f"uses the variable {node.name}, which belongs to neither stage. It may come from "
                "another model, or have been deleted or replaced: rebuild the expression."
            )
        return self._number(node)

    def _number(self, node: Any) -> float:
        number = pyomo_value(node, exception=False)
        if number is None:
            raise Refusal(f"uses {node}, which has no value. Give it one.")
        if hasattr(number, "is_expression_type"):
            raise Refusal(f"uses {node}, which holds an expression. Make it a pyo.Expression.")
        try:
            if number == number:
                return float(number)
        except (TypeError, ValueError):
            pass
        raise Refusal(f"uses {node}, whose value {number!r} is not a number. Check its data.")


def followed(derived: Mapping[int, Any], parameter: Any) -> Any:
    """Return the expression that a derived Param stands for, or raise the doubt about it."""
    if isinstance(source := derived[id(parameter)], ModelError):
        raise source
    return source


def leaves(expression: Any) -> Iterator[Any]:
    """Yield the variables and parameters in an expression, each once."""
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if _kind(type(node)) == "leaf":
            yield node
            continue
        pending += node.args
        if _kind(type(node)) == "indirect":
            with suppress(Refusal):  # it is raised again when the expression is read
                pending.append(resolved(node, partial(pyomo_value, exception=False)))


def _classify(cls: Any) -> str:
    for base, kind in _KINDS:
        if issubclass(cls, base):
            return kind
    if not hasattr(cls, "nargs"):
        return "leaf"
    return "named" if cls.is_named_expression_type(None) else "other"


_kind: Callable[[type], str] = cache(_classify)


def _variable_condition() -> Refusal:
    return Refusal(
        "has an Expr_if or a comparison that depends on a variable, which is not smooth. "
        "Use a new variable instead, with one row for each piece."
    )
