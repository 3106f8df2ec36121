"""Splitting an expression into convex terms, or finding a counterexample to its convexity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.graph import Graph
from pyscpb.readers.pyomo.assembly import Convex, Domain, Variables
from pyscpb.readers.pyomo.convexity.quadratics import (
    QuadraticBlock,
    SquareFactors,
    factor,
    symmetric,
    variables_of,
)
from pyscpb.readers.pyomo.convexity.rules import Rules
from pyscpb.readers.pyomo.expressions.algebra import Algebra
from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random
from pyscpb.readers.pyomo.expressions.forms import Atom, Form, Refusal
from pyscpb.readers.pyomo.expressions.interval_arithmetic import Interval

_SEGMENTS = 512
# The terms that fail alone are tried one by one against the rest, up to this many.
_MOST_SUSPECTS = 16
# An excess is real if it is far above the rounding of the values, and of numbers near 1 inside.
_RELATIVE_EXCESS = 1e-9
_ABSOLUTE_EXCESS = 1e-12
# Powers of ten: how far the points lie from a bound, and the share of a segment that is kept.
_DISTANCES = (-2.0, 4.0)
_SHARES = (-2.0, 0.0)
# A random matrix is factored at every draw, and its root takes the square of this many features.
MOST_RANDOM_ORDER = 300


def counterexample(
    algebra: Algebra, terms: list[int], domain: Callable[[int], Domain]
) -> int | None:
    """Seek a segment on which the sum of these nodes lies above its chord.

    Return the term that is to blame, or None if no random segment shows one.
    """
    graph = algebra.graph(terms)
    variables, space = graph.leaves("variable"), algebra.space

    def drawn(value: Coefficient) -> Array:
        """Its value in the scenario of each segment."""
        values = space.pilot_values(space.node(value)) if isinstance(value, Random) else [value]
        return np.resize(values, _SEGMENTS)

    features = {n: np.resize(space.pilot_values(n), _SEGMENTS) for n in graph.leaves("feature")}
    bounds = np.array([(drawn(d.lower), drawn(d.upper)) for d in map(domain, variables)])
    starts, ends = _segments(np.random.default_rng(0), bounds[:, 0], bounds[:, 1])

    def excesses(ends: Array) -> tuple[Array, Array]:
        points = (starts, (starts + ends) / 2, ends)
        return _excesses(graph, [dict(zip(variables, p, strict=True)) for p in points], features)

    with np.errstate(all="ignore"):
        excess, noise = excesses(ends)
        for suspect in np.flatnonzero((excess > noise).any(axis=1))[:_MOST_SUSPECTS]:
            own = np.isin(variables, algebra.graph([terms[suspect]]).leaves("variable"))
            alone = excesses(np.where(own[:, None], ends, starts))
            if (alone[0].sum(axis=0) > alone[1].sum(axis=0)).any():
                return terms[suspect]
        failing = excess.sum(axis=0) > noise.sum(axis=0)
    return terms[np.argmax(excess[:, np.argmax(failing)])] if failing.any() else None


def _segments(rng: np.random.Generator, low: Array, high: Array) -> tuple[Array, Array]:
    """Long and short segments at many scales, with a row for each variable."""
    half_length = 10 ** rng.uniform(*_DISTANCES, _SEGMENTS)
    high = np.where(low <= high, high, np.nan)  # an infeasible scenario shows nothing
    centre = np.clip(0.0, low, high)
    end_to_end = np.isfinite(high - low) & (np.arange(_SEGMENTS) % 3 == 0)
    left = np.where(end_to_end, low, np.maximum(low, centre - half_length))
    right = np.where(end_to_end, high, np.minimum(high, centre + half_length))
    starts, ends = left + (right - left) * rng.random((2, *left.shape))
    return starts, starts + (ends - starts) * 10 ** rng.uniform(*_SHARES, _SEGMENTS)


def _excesses(
    graph: Graph, points: list[dict[int, Array]], features: dict[int, Array]
) -> tuple[Array, Array]:
    """For each term and segment, the midpoint's height above the chord, and its rounding error.

    A term that does not change adds no error, and one that is undefined gives NaN.
    """
    start, middle, end = (
        np.array(graph.evaluate({"variable": point, "feature": features})) for point in points
    )
    size = abs(start) + abs(middle) + abs(end)
    noise = _RELATIVE_EXCESS * size + _ABSOLUTE_EXCESS
    still = (start == middle) & (middle == end) & np.isfinite(middle)
    return np.where(still, 0.0, middle - (start + end) / 2), np.where(still, 0.0, noise)


class Convexity:
    """Checks that the rows and objectives of a model are convex, and splits them into terms."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._algebra, self._space = variables.algebra, variables.algebra.space
        self._rules = Rules(self._algebra, cache(self._range))

    def convex(self, written: Form, sign: float, place: str) -> Convex:
        """Return `sign` times a form as convex terms, or refuse it if it is shown not to be convex.

        It must be convex jointly in the variables of both stages. `place` names it in messages.
        """
        form = written if sign > 0 else written.times(sign)
        if form.is_affine:
            return Convex(form)
        found = factor(form, self._space)
        shapes = {atom: self._rules.term(atom, weight) for atom, weight in form.atoms.items()}
        doubtful = [atom for atom, shape in shapes.items() if not shape.convex]
        if found.failed or doubtful:
            concave = [atom for atom in doubtful if shapes[atom].concave]
            self._refute(form, found.failed, concave, sign)
        for atom, shape in shapes.items():
            for assumed in shape.assumed if shape.convex else ():
                term = self._term(Form(atoms={atom: form.atoms[atom]}), sign, place)
                self._space.require_non_negative(assumed, term)
        if found.failed:
            smooth = self._algebra.curved_nodes(form)
            return Convex(Form(form.constant, form.linear), (), tuple(smooth), proved=False)
        smooth = self._algebra.curved_nodes(Form(atoms=form.atoms))
        return Convex(found.affine, self._squares(found, sign, place), tuple(smooth), not doubtful)

    def _refute(
        self, form: Form, failed: list[QuadraticBlock], concave: list[Atom], sign: float
    ) -> None:
        """Refuse a form whose bad terms nothing can make up for, or that a search disproves."""
        inside = {atom: self._algebra.contents(Form(atoms={atom: 1.0}))[0] for atom in form.atoms}
        counts = Counter(variable for variables in inside.values() for variable in variables)
        for block in failed:
            if not any(variable in counts for variable in variables_of(block)):
                raise _not_convex(self._text(Form(pairs=_telling(block)), sign), sign)
        counts.update(form.quadratic_variables())
        for atom in concave:
            if all(counts[variable] == 1 for variable in inside[atom]):
                raise _not_convex(self._text(Form(atoms={atom: form.atoms[atom]}), sign), sign)
        terms = self._algebra.curved_nodes(form)
        culprit = counterexample(self._algebra, terms, self._variables.domain)
        if culprit is not None:
            written = self._algebra.curved_nodes(form.times(sign))[terms.index(culprit)]
            raise _not_convex(self._algebra.text(written), sign)

    def _squares(self, found: SquareFactors, sign: float, place: str) -> tuple[Form, ...]:
        squares = []
        for weight, base in found.squares:
            if isinstance(weight, Random):
                term = self._term(Form(squares=((weight, base),)), sign, place)
                self._space.require_non_negative(weight, term)
                root = self._space.apply("sqrt", self._space.apply("max", weight, 0.0))
            else:
                root = weight**0.5
            squares.append(base if root == 1 else base.times(root))
        for block in found.random:
            squares += self._random_squares(block, self._term(Form(pairs=block), sign, place))
        return tuple(squares)

    def _random_squares(self, block: QuadraticBlock, term: str) -> list[Form]:
        variables = variables_of(block)
        order = len(variables)
        if order > MOST_RANDOM_ORDER:
            raise Refusal(
                f"has random products that join {order:,} variables, and the limit is "
                f"{MOST_RANDOM_ORDER}. Write them as a sum of squares of linear expressions."
            )
        matrix: list[Coefficient] = [0.0] * order**2
        for row, column, value in zip(*symmetric(block), strict=True):
            matrix[row * order + column] = value
        root = self._space.root(matrix, order, term)
        lines = (root[start : start + order] for start in range(0, order**2, order))
        return [Form(linear=dict(zip(variables, line, strict=True))) for line in lines]

    def _range(self, variable: int) -> Interval:
        domain = self._variables.domain(variable)
        return self._space.range(domain.lower)[0], self._space.range(domain.upper)[1]

    def _text(self, form: Form, sign: float) -> str:
        return self._algebra.text(self._algebra.node(form.times(sign)))

    def _term(self, form: Form, sign: float, place: str) -> str:
        """The subject of the sentence "... is not convex when ..."."""
        return f"{'The' if sign > 0 else 'Minus the'} term {self._text(form, sign)} in {place}"


def _telling(block: QuadraticBlock) -> QuadraticBlock:
    """The block, starting with the terms most likely to be at fault."""

    def innocence(term: tuple[tuple[int, int], Coefficient]) -> int:
        (i, j), value = term
        if i == j:
            return 3 if isinstance(value, Random) or value > 0 else 0
        return 2 if (i, i) in block and (j, j) in block else 1

    return dict(sorted(block.items(), key=innocence))


def _not_convex(term: str, sign: float) -> Refusal:
    return Refusal(
        f"is not convex: the term {term} must be {'convex' if sign > 0 else 'concave'} there, "
        "jointly in the variables of both stages and everywhere within their bounds. If it is so "
        "only where other rows hold, give the inner expression a variable of its own, with bounds. "
        "Otherwise restate it: a cone as sqrt(x**2 + y**2) <= t, and x*y >= 1 as 1/x <= y."
    )
