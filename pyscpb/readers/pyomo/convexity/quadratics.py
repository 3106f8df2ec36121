"""Writing a convex quadratic as a weighted sum of squares."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random, Space
from pyscpb.readers.pyomo.expressions.forms import Form, Pair, Sum, affine_key, ratio
from pyscpb.uncertainty.features import matrix_roots

# Above this order, a sparse block is factored as a sparse matrix.
_DENSE_ORDER = 200
_SPARSE_SHARE = 0.1
# Added to a unit diagonal, so that a singular block has a Cholesky factor in spite of rounding.
_SHIFT = 1e-12
# A square of at most this many variables is multiplied out to support a random term beside it.
_SHORT_SQUARE = 8

Square = tuple[Coefficient, Form]
# Products of variables, connected by the variables that they share.
QuadraticBlock = dict[Pair, Coefficient]


@dataclass(frozen=True)
class SquareFactors:
    """A quadratic, split into an `affine` part, squares, and blocks that are not factored.

    A square's weight is positive, or random and usually positive. A random block has to be
    factored at each draw, and a failed block is not convex.
    """

    affine: Form
    squares: list[Square] = field(default_factory=list)
    random: list[QuadraticBlock] = field(default_factory=list)
    failed: list[QuadraticBlock] = field(default_factory=list)


def factor(form: Form, space: Space) -> SquareFactors:
    """Write a form's quadratic part as squares, as far as it is convex. Its atoms are left out.

    Squares that the user wrote stay as they are, unless other terms are convex only with them.
    """
    terms = Sum().add(Form(form.constant, form.linear, form.pairs))
    kept = _merged(form.squares)

    def expand(wanted: Callable[[Coefficient, Form], bool]) -> bool:
        count, rest = len(kept), []
        for weight, base in kept:
            if wanted(weight, base):
                terms.expand(base, base, weight)
            else:
                rest.append((weight, base))
        kept[:] = rest
        return len(rest) < count

    expand(lambda weight, _: space.usual_sign(weight) < 0)
    found = _factor_blocks(terms.form(), space)
    failed = {variable for block in found.failed for variable in variables_of(block)}
    doubtful = {variable for block in found.random for variable in variables_of(block)}
    doubtful.update(*(base.linear for weight, base in found.squares if space.range(weight)[0] < 0))
    if expand(
        lambda _, base: (
            not failed.isdisjoint(base.linear)
            or (len(base.linear) <= _SHORT_SQUARE and not doubtful.isdisjoint(base.linear))
        )
    ):
        found = _factor_blocks(terms.form(), space)
        if found.failed and expand(lambda _, base: True):
            found = _factor_blocks(terms.form(), space)
    found.squares.extend(kept)
    return found


def variables_of(block: QuadraticBlock) -> list[int]:
    return sorted({variable for pair in block for variable in pair})


def symmetric(block: QuadraticBlock) -> tuple[list[int], list[int], list[Coefficient]]:
    """Return the rows, columns and values of a block's matrix, in the order of `variables_of`."""
    place = {variable: i for i, variable in enumerate(variables_of(block))}
    rows, columns, values = [], [], []
    for (i, j), value in block.items():
        for row, column in {(i, j), (j, i)}:
            rows.append(place[row])
            columns.append(place[column])
            values.append(value if i == j else 0.5 * value)
    return rows, columns, values


def _merged(squares: tuple[Square, ...]) -> list[Square]:
    if all(not isinstance(weight, Random) and weight > 0 for weight, _ in squares):
        return list(squares)
    merged: dict[Hashable, Square] = {}
    for weight, base in squares:
        name = affine_key(base)
        merged[name] = (weight + merged[name][0] if name in merged else weight, base)
    return [square for square in merged.values() if square[0]]


def _factor_blocks(form: Form, space: Space) -> SquareFactors:
    found = SquareFactors(Form(form.constant, form.linear))
    for block in _blocks(form.pairs):
        common, numbers = _common_factor(block, space)
        if numbers is not None:
            bases = _roots(numbers)
            if bases is None:
                found.failed.append(block)
            else:
                found.squares.extend((common, base) for base in bases)
        elif all(space.range(block.get((i, i), 0.0))[1] > 0 for i in variables_of(block)):
            found.random.append(block)
        else:
            found.failed.append(block)
    return found


def _blocks(pairs: QuadraticBlock) -> list[QuadraticBlock]:
    parent: dict[int, int] = {}

    def root(variable: int) -> int:
        while parent.setdefault(variable, variable) != variable:
            parent[variable] = parent[parent[variable]]
            variable = parent[variable]
        return variable

    for i, j in pairs:
        if i != j:
            parent[root(i)] = root(j)
    blocks: dict[int, QuadraticBlock] = {}
    for pair, value in pairs.items():
        blocks.setdefault(root(pair[0]), {})[pair] = value
    return list(blocks.values())


def _common_factor(
    block: QuadraticBlock, space: Space
) -> tuple[Coefficient, QuadraticBlock | None]:
    """A usually positive coefficient and the block divided by it, if that leaves plain numbers."""
    if not any(isinstance(value, Random) for value in block.values()):
        return 1.0, block
    first = next(iter(block.values()))
    common = first * space.usual_sign(first)
    numbers: QuadraticBlock = {}
    for pair, value in block.items():
        number = ratio({0: value}, {0: common})
        if number is None:
            return 1.0, None
        numbers[pair] = number
    return common, numbers


def _roots(block: QuadraticBlock) -> list[Form] | None:
    """Linear forms whose squares add up to a block of numbers, or None if it is not convex."""
    variables = variables_of(block)
    order = len(variables)
    rows, columns, entries = symmetric(block)
    values = np.array(entries, dtype=float)
    if order == 1:
        return [Form(linear={variables[0]: float(values[0]) ** 0.5})] if values[0] > 0 else None
    if order > _DENSE_ORDER and len(values) < _SPARSE_SHARE * order**2:
        root = _sparse_root(sp.csc_array((values, (rows, columns)), shape=(order, order)))
        if root is None:
            return None
        ends = zip(root.indptr[:-1], root.indptr[1:], strict=True)
        lines = [(root.indices[a:b], root.data[a:b]) for a, b in ends]
    else:
        matrix = np.zeros((1, order, order))
        matrix[0, rows, columns] = values
        roots, convex = matrix_roots(matrix)
        if not convex[0]:
            return None
        lines = [(np.flatnonzero(line), line[line != 0]) for line in roots[0] if line.any()]
    numbers = np.array(variables)
    return [
        Form(linear=dict(zip(numbers[places].tolist(), line.tolist(), strict=True)))
        for places, line in lines
    ]


def _sparse_root(matrix: sp.csc_array) -> sp.csr_array | None:
    """Cholesky's factor, from an LU factorisation that pivots on the diagonal."""
    if (matrix.diagonal() <= 0).any():
        return None
    units = np.sqrt(matrix.diagonal())
    inverse = sp.diags_array(1 / units)
    scaled = sp.csc_array(inverse @ matrix @ inverse + _SHIFT * sp.eye_array(len(units)))
    try:
        lu = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # singular in spite of the shift, so it has a negative eigenvalue
        return None
    pivots = lu.U.diagonal()
    if (lu.perm_r != lu.perm_c).any() or (pivots <= 0).any():
        return None
    upper = sp.csc_array(sp.diags_array(pivots**-0.5) @ lu.U)
    return sp.csr_array(upper[:, lu.perm_c] @ sp.diags_array(units))
