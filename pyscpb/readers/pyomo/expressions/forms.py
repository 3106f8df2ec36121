"""An expression taken apart into its constant, linear, quadratic and other terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyscpb.readers.pyomo.expressions.coefficients import (
    Coefficient,
    Random,
    fixed_part,
    is_finite,
    key,
    total,
)

# Multiplying out more terms than this takes seconds, and their dense factor far longer.
MOST_EXPANDED_TERMS = 4_000_000
# Coefficients that differ by this share, a few roundings, are proportional or cancel.
_SAME = 1e-14
LARGE = 2.0**20  # a sum below this is rounded by less than any solver can tell
CONSTANT = -1  # in place of a variable's number

Pair = tuple[int, int]  # two variables, the smaller number first


class Refusal(Exception):
    """What is wrong with an expression, as the rest of a sentence that starts with its place."""


@dataclass(frozen=True, eq=False)
class Atom:
    """A smooth operation on forms, which is neither linear nor quadratic."""

    operation: str
    arguments: tuple[Form, ...]
    node: int


@dataclass(frozen=True, slots=True)
class Form:
    """An expression as a sum of terms, over variables that go by number.

    `pairs` are products of two variables, `squares` weighted squares of affine forms, and `atoms`
    all other nonlinear terms. No coefficient is zero. `residues` holds what rounding has taken from
    a large constant or linear coefficient as its terms were added up.
    """

    constant: Coefficient = 0.0
    linear: dict[int, Coefficient] = field(default_factory=dict)
    pairs: dict[Pair, Coefficient] = field(default_factory=dict)
    squares: tuple[tuple[Coefficient, Form], ...] = ()
    atoms: dict[Atom, Coefficient] = field(default_factory=dict)
    residues: dict[int, float] = field(default_factory=dict, compare=False)

    @property
    def is_affine(self) -> bool:
        return not (self.pairs or self.squares or self.atoms)

    @property
    def is_constant(self) -> bool:
        return not self.linear and self.is_affine

    def times(self, factor: Coefficient) -> Form:
        return Sum().add(self, factor).form()

    def coefficients(self) -> Iterator[Coefficient]:
        """Yield every coefficient, apart from those inside atoms."""
        yield self.constant
        for terms in (self.linear, self.pairs, self.atoms):
            yield from terms.values()
        for weight, form in self.squares:
            yield weight
            yield from form.coefficients()

    def quadratic_variables(self) -> set[int]:
        variables = {variable for pair in self.pairs for variable in pair}
        return variables.union(*(form.linear for _, form in self.squares))


class Sum:
    """Collects terms into a form, in time linear in their number."""

    __slots__ = ("atoms", "constants", "linear", "pairs", "residues", "squares")

    def __init__(self) -> None:
        self.constants: list[Coefficient] = []
        self.linear: list[tuple[int, Coefficient]] = []
        self.pairs: list[tuple[Pair, Coefficient]] = []
        self.squares: list[tuple[Coefficient, Form]] = []
        self.atoms: list[tuple[Atom, Coefficient]] = []
        self.residues: dict[int, float] = {}

    def add(self, form: Form, factor: Coefficient = 1.0) -> Sum:
        if form.constant:
            self.constants.append(factor * form.constant)
        self._add_linear(form, factor)
        for place, residue in form.residues.items():
            self._note(place, fixed_part(factor) * residue)
        if not form.is_affine:
            self.pairs += [(pair, factor * value) for pair, value in form.pairs.items()]
            self.squares += [(factor * weight, base) for weight, base in form.squares]
            self.atoms += [(atom, factor * weight) for atom, weight in form.atoms.items()]
        return self

    def add_product(self, left: Form, right: Form, factor: Coefficient) -> None:
        """Add the product of two affine forms; as a square, if it is one."""
        scale = 1.0 if left is right else ratio(left.linear, right.linear)
        if scale is None or (len(left.linear) == 1 and not (left.constant and right.constant)):
            self.expand(left, right, factor)
        elif left is right or ratio({0: left.constant}, {0: right.constant}) == scale:
            self.squares.append((factor * scale, right))
        else:
            self.squares.append((factor * scale, Form(linear=right.linear)))
            self._add_cross_terms(left, right, factor)

    def expand(self, left: Form, right: Form, factor: Coefficient) -> None:
        """Add the product of two affine forms, term by term."""
        if len(left.linear) * len(right.linear) > MOST_EXPANDED_TERMS:
            raise Refusal(
                f"multiplies sums of {len(left.linear):,} and {len(right.linear):,} variables, "
                "and the product is not a convex square. It is too large to check term by term: "
                "give each sum a variable of its own."
            )
        for i, a in left.linear.items():
            weight = factor * a
            self.pairs += [((min(i, j), max(i, j)), weight * b) for j, b in right.linear.items()]
        self._add_cross_terms(left, right, factor)

    def form(self) -> Form:
        squares = tuple(square for square in self.squares if _checked(square[0]))
        constant, linear = total(self.constants), _merged(self.linear)
        if len(self.constants) > 1 and _is_large(constant):
            self._note(CONSTANT, _residue(self.constants, constant))
        if len(linear) < len(self.linear):
            large: dict[int, list[Coefficient]] = {i: [] for i in linear if _is_large(linear[i])}
            for variable, value in self.linear if large else ():
                if variable in large:
                    large[variable].append(value)
            for variable, terms in large.items():
                self._note(variable, _residue(terms, linear[variable]))
        pairs, atoms = _merged(self.pairs), _merged(self.atoms)
        return Form(constant, linear, pairs, squares, atoms, self.residues)

    def _note(self, place: int, residue: float) -> None:
        if residue:
            self.residues[place] = self.residues.get(place, 0.0) + residue

    def _add_linear(self, form: Form, factor: Coefficient) -> None:
        self.linear += [(variable, factor * value) for variable, value in form.linear.items()]

    def _add_cross_terms(self, left: Form, right: Form, factor: Coefficient) -> None:
        if left.constant:
            self.add(right, factor * left.constant)
        if right.constant:
            self._add_linear(left, factor * right.constant)


def ratio(left: dict[Any, Coefficient], right: dict[Any, Coefficient]) -> float | None:
    """Return the number r with `left == r * right`, or None if there is none."""
    if left.keys() != right.keys():
        return None
    ours, theirs = _flat(left), _flat(right)
    if not ours or ours.keys() != theirs.keys():
        return None
    first, *others = (value / theirs[place] for place, value in ours.items())
    agree = all(math.isclose(first, other, rel_tol=_SAME) for other in others)
    return first if agree else None


def affine_key(form: Form) -> Hashable:
    """Return a key that is equal for affine forms that are written alike."""
    return key(form.constant), frozenset((i, key(value)) for i, value in form.linear.items())


def _flat(terms: dict[Any, Coefficient]) -> dict[Hashable, float]:
    flat: dict[Hashable, float] = {}
    for place, value in terms.items():
        if isinstance(value, Random):
            flat.update(((place, node), weight) for node, weight in value.weights.items())
            value = value.base
        if value:
            flat[place, None] = value
    return flat


def _is_large(value: Coefficient) -> bool:
    return LARGE <= abs(fixed_part(value)) < math.inf


def _residue(terms: list[Coefficient], rounded: Coefficient) -> float:
    """Return the exact sum of the terms' fixed parts, less their rounded one."""
    return math.fsum([*map(fixed_part, terms), -fixed_part(rounded)])


def _merged(terms: list[tuple[Any, Coefficient]]) -> dict[Any, Coefficient]:
    if not terms:
        return {}
    merged = dict(terms)
    if len(merged) < len(terms):
        groups: dict[Any, list[Coefficient]] = {place: [] for place in merged}
        for place, value in terms:
            groups[place].append(value)
        merged = {place: _net(group) for place, group in groups.items()}
    return {place: value for place, value in merged.items() if _checked(value)}


def _net(terms: list[Coefficient]) -> Coefficient:
    """The total, without the residue of a cancellation, whose sign would decide convexity."""
    net = total(terms)
    largest = max((abs(term) for term in terms if not isinstance(term, Random)), default=0.0)
    return net if isinstance(net, Random) or not abs(net) < _SAME * largest else 0.0


def _checked(value: Coefficient) -> Coefficient:
    if not is_finite(value):
        raise Refusal(
            "has a coefficient that is NaN or infinite. Check its data for missing values."
        )
    return value


def resolved(node: Any, value_of: Callable[[Any], Any]) -> Any:
    """Return the element that an indirect index, as in `x[p]`, stands for.

    `value_of` evaluates each part of the index.
    """
    owner, *parts = node.args
    index = tuple(value_of(part) for part in parts)
    try:
        return owner[index if len(index) > 1 else index[0]]
    except (KeyError, ValueError):
        shown = ", ".join(map(repr, index))
        raise Refusal(
            f"uses {node}, but {owner.name} has nothing at {shown}. Check the value of the index."
        ) from None
