"""Proving convexity by the composition rules of disciplined convex programming.

The signs that the rules need come from the variables' bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from pyscpb.readers.pyomo.convexity.quadratics import factor
from pyscpb.readers.pyomo.expressions.algebra import Algebra
from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random
from pyscpb.readers.pyomo.expressions.forms import Atom, Form, affine_key, ratio
from pyscpb.readers.pyomo.expressions.interval_arithmetic import Interval, image, product

# Exponents such as 0.1, 0.2 and 0.7 add up to 1 only within rounding.
_EXPONENT_TOLERANCE = 1e-12
_LOGARITHMS = ("log", "log10")

Monomial = dict[Hashable, float]  # the exponent of each non-negative affine factor


@dataclass(frozen=True)
class Shape:
    """What is proved of an expression, so long as the random `assumed` are not negative."""

    convex: bool
    concave: bool
    range: Interval
    assumed: frozenset[Random] = frozenset()
    monomial: Monomial | None = None  # if it is a positive multiple of one
    squares: bool = False  # whether it is a sum of squares of affine forms


@dataclass(frozen=True)
class Outer:
    """The curvature and monotonicity of a function of one argument, over that argument's range."""

    convex: bool = False
    concave: bool = False
    rising: bool = False
    falling: bool = False


class Rules:
    """Derives the `Shape` of each nonlinear term. `bounds` gives a variable's, by its number."""

    def __init__(self, algebra: Algebra, bounds: Callable[[int], Interval]) -> None:
        self._algebra, self._space, self._bounds = algebra, algebra.space, bounds
        self._shapes: dict[Atom, Shape] = {}

    def term(self, atom: Atom, weight: Coefficient) -> Shape:
        """Return what the rules prove of `weight` times the atom."""
        for earlier in self._algebra.atoms[len(self._shapes) :]:
            self._shapes[earlier] = self._atom(earlier)
        return self._weighted(self._shapes[atom], weight)

    def _weighted(self, shape: Shape, weight: Coefficient) -> Shape:
        sign = self._space.usual_sign(weight)
        size = sign * weight
        low, high = self._space.range(size)
        assumed = shape.assumed | {size} if isinstance(size, Random) and low < 0 else shape.assumed
        shape = replace(shape, range=product((max(low, 0.0), high), shape.range), assumed=assumed)
        return shape if sign > 0 else _negated(shape)

    def _form(self, form: Form) -> Shape:
        terms = [self._weighted(self._shapes[atom], w) for atom, w in form.atoms.items()]
        if form.pairs or form.squares:
            terms.append(self._quadratic(form))
        elif form.linear or form.constant or not terms:
            terms.append(self._affine(form))
        return _sum(terms)

    def _affine(self, form: Form) -> Shape:
        terms = [product(self._space.range(c), self._bounds(i)) for i, c in form.linear.items()]
        low, high = image("sum", [self._space.range(form.constant), *terms])
        monomial = {affine_key(form): 1.0} if low >= 0 else None
        return Shape(True, True, (low, high), frozenset(), monomial, low >= 0 and not form.linear)

    def _square(self, base: Form) -> Shape:
        inner = self._affine(base)
        extent = image("power", [inner.range, (2.0, 2.0)])
        return Shape(True, False, extent, frozenset(), _raised(inner.monomial, 2.0), True)

    def _quadratic(self, form: Form) -> Shape:
        """The shape of all but the atoms."""
        for sign in (1.0, -1.0):
            found = factor(replace(form, atoms={}).times(sign), self._space)
            if not found.failed and not found.random:
                terms = [self._weighted(self._square(base), w) for w, base in found.squares]
                affine = [self._affine(found.affine)] if found.affine != Form() or not terms else []
                return _sum(terms + affine) if sign > 0 else _negated(_sum(terms + affine))
        terms = [self._weighted(self._square(base), weight) for weight, base in form.squares]
        for pair, weight in form.pairs.items():
            left, right = (self._affine(Form(linear={i: 1.0})) for i in pair)
            monomial = _joined(left.monomial, right.monomial)
            shape = Shape(False, False, product(left.range, right.range), frozenset(), monomial)
            terms.append(self._weighted(shape, weight))
        affine = [self._affine(form)] if form.linear or form.constant else []
        return _sum(terms + affine)

    def _atom(self, atom: Atom) -> Shape:
        operation, forms = atom.operation, atom.arguments
        shapes = [self._form(form) for form in forms]
        inner, last = shapes[0], shapes[-1]
        outer, monomial, convex, concave = Outer(), None, False, False
        if operation == "product":
            monomial = _joined(inner.monomial, last.monomial)
            sign = self._entropy(*forms) or self._entropy(*forms[::-1])
            convex, concave = sign > 0, sign < 0
        elif operation == "quotient":
            monomial = _joined(inner.monomial, _raised(last.monomial, -1.0))
            convex = inner.squares and last.concave and last.range[0] >= 0
        elif operation == "sqrt" or (operation == "power" and forms[1].is_constant):
            exponent = (0.5, 0.5) if operation == "sqrt" else last.range
            outer = _power(inner, exponent)
            if exponent[0] == exponent[1]:
                monomial = _raised(inner.monomial, exponent[0])
            convex = inner.squares and exponent[0] >= 0.5  # a power of a Euclidean norm
        elif operation in _LOGARITHMS:
            outer = Outer(concave=True, rising=True)
            convex = self._is_sum_of_exponentials(forms[0])
        elif operation == "exp":
            outer = Outer(convex=True, rising=True)
        elif operation == "cosh":
            outer = Outer(True, False, inner.range[0] >= 0, inner.range[1] <= 0)
        affine = inner.convex and inner.concave
        upward = affine or (outer.rising and inner.convex) or (outer.falling and inner.concave)
        downward = affine or (outer.rising and inner.concave) or (outer.falling and inner.convex)
        return Shape(
            convex or (outer.convex and upward) or _is_convex(monomial),
            concave or (outer.concave and downward) or _is_concave(monomial),
            image(operation, [shape.range for shape in shapes]),
            inner.assumed | last.assumed,
            monomial,
        )

    def _entropy(self, left: Form, right: Form) -> float:
        """The sign of the curvature of `u * (a + b * log(c * u))`, or 0 for another product."""
        if not left.is_affine or right.linear or right.quadratic_variables():
            return 0.0
        (atom, weight), *others = right.atoms.items()
        inner = atom.arguments[0]
        if others or atom.operation not in _LOGARITHMS or not inner.is_affine:
            return 0.0
        scale = ratio({**left.linear, None: left.constant}, {**inner.linear, None: inner.constant})
        return math.copysign(1.0, scale) * self._space.usual_sign(weight) if scale else 0.0

    def _is_sum_of_exponentials(self, form: Form) -> bool:
        if form.linear or form.quadratic_variables() or self._space.range(form.constant)[0] < 0:
            return False
        return all(
            atom.operation == "exp"
            and self._space.range(weight)[0] >= 0
            and self._shapes[atom].convex
            for atom, weight in form.atoms.items()
        )


def _power(base: Shape, exponent: Interval) -> Outer:
    least, most = exponent
    integer = least == most and least % 1 == 0
    even = integer and least % 2 == 0
    # A fractional power is defined from 0 on, and that is a convex set for a concave base.
    fractional = math.isfinite(least) and math.ceil(least) > most
    if base.range[0] >= 0 or (fractional and base.concave):
        return Outer(least >= 1 or most <= 0, least >= 0 and most <= 1, least >= 0, most <= 0)
    if integer and base.range[1] <= 0:
        rising = (least > 0) != even
        return Outer(even, not even, rising, not rising)
    return Outer(convex=even and least > 0)


def _sum(terms: list[Shape]) -> Shape:
    if len(terms) == 1:
        return terms[0]
    return Shape(
        all(term.convex for term in terms),
        all(term.concave for term in terms),
        image("sum", [term.range for term in terms]),
        frozenset().union(*(term.assumed for term in terms)),
        squares=all(term.squares for term in terms),
    )


def _negated(shape: Shape) -> Shape:
    return Shape(shape.concave, shape.convex, (-shape.range[1], -shape.range[0]), shape.assumed)


def _raised(monomial: Monomial | None, power: float) -> Monomial | None:
    return None if monomial is None else {base: e * power for base, e in monomial.items()}


def _joined(left: Monomial | None, right: Monomial | None) -> Monomial | None:
    if left is None or right is None:
        return None
    return {base: left.get(base, 0.0) + right.get(base, 0.0) for base in left | right}


def _is_convex(monomial: Monomial | None) -> bool:
    if monomial is None:
        return False
    positive = sum(exponent > 0 for exponent in monomial.values())
    return positive == 0 or (positive == 1 and sum(monomial.values()) >= 1 - _EXPONENT_TOLERANCE)


def _is_concave(monomial: Monomial | None) -> bool:
    if monomial is None:
        return False
    return min(monomial.values()) >= 0 and sum(monomial.values()) <= 1 + _EXPONENT_TOLERANCE
