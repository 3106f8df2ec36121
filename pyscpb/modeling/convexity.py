"""A form as a sum of convex terms, or the reason why it is none."""

from __future__ import annotations

from collections import Counter
from functools import cache

from pyscpb.modeling.assembly import Convex
from pyscpb.modeling.coefficients import Coefficient, Random
from pyscpb.modeling.forms import Atom, Form, Refusal
from pyscpb.modeling.intervals import Interval
from pyscpb.modeling.probing import counterexample
from pyscpb.modeling.quadratics import Block, Factors, factor, symmetric, variables_of
from pyscpb.modeling.rules import Rules
from pyscpb.modeling.variables import Variables

# A random matrix is factored at every draw, and its root takes the square of this many features.
MOST_RANDOM_ORDER = 300


class Convexity:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._algebra, self._space = variables.algebra, variables.algebra.space
        self._rules = Rules(self._algebra, cache(self._range))

    def convex(self, written: Form, sign: float, place: str) -> Convex:
        """`sign` times the form, which must be convex jointly in the variables of both stages."""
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

    def _refute(self, form: Form, failed: list[Block], concave: list[Atom], sign: float) -> None:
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

    def _squares(self, found: Factors, sign: float, place: str) -> tuple[Form, ...]:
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

    def _random_squares(self, block: Block, term: str) -> list[Form]:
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


def _telling(block: Block) -> Block:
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
