"""Units in which a problem's numbers are near 1, whatever units the user chose.

Solver tolerances are absolute, and a stepsize or a trust region treats all variables alike. The
factors are a least-squares fit to the logarithms of the coefficients (Curtis and Reid, 1972),
rounded to powers of 2, so scaling itself adds no rounding error. A big-M and a stand-in for
infinity say nothing about the size of a solution, and are left out of the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.check import floors_for
from pyscpb.core.stage.stage import OBJECTIVE, Conditioning, Stage
from pyscpb.reformulation.extremes import INFINITE, with_limits_opened
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.units import TYPICAL, exponents_of

_STAND_IN = 20.0  # log2 of a scaled limit that is too far out to be meant
_BIG_M = 15.0  # log2 of a scaled coefficient of an integer, a thousand times a typical variable
_TOKEN = 1e-5  # a smaller side may only be there to keep a variable off 0
_PROBES = 16  # scenarios that show the size of the random numbers
_JUMP = 2.0**16  # draws this many times all smaller ones stand for infinity
# The fit is in doubt if a scaled coefficient or a side that must be met is further than this from
# its proper size, or a cost is further than this.
_DOUBTFUL, _DOUBTFUL_COST = 2.0**12, 2.0**12
_LARGE_CONSTANT = 2.0**20  # of a scaled second stage; in a cut it would crowd out the digits


@dataclass(frozen=True)
class Scaled:
    """The scaled problem, with the columns' units and the rows' factors that made it.

    Both arrays hold the first stage's and then the second's. The objective's factor comes last.
    """

    problem: Problem
    units: Array
    factors: Array
    moved_constant: float  # from the second stage's scaled objective to the first's
    variable_origin: Array | float = 0.0  # the user's second-stage variables where ours are 0

    def users_variables(self, variables: Array) -> Array:
        """Return our second-stage variables as the user's."""
        return self.variable_origin + variables * self.units[self.problem.first.variables :]

    @property
    def dual_units(self) -> Array:
        """The user's second-stage duals over ours."""
        return self.factors[self.problem.first.rows : OBJECTIVE] / self.factors[OBJECTIVE]


def scaled(problem: Problem, keep_decision: bool = False) -> Scaled:
    """Scale a problem so that its coefficients are near 1.

    With `keep_decision`, the first-stage variables keep the user's units.
    """
    first, second = problem.first, problem.second
    probes = problem.scenarios((0, Purpose.SCALE), _PROBES)
    both = extensive_form(first, _typical(second, probes), probes[:1], np.ones(1))
    random = np.pad(second.row_lower.random | second.row_upper.random, (first.rows, 0))
    kept = kept_columns(problem, keep_decision)
    plain = _without_big_m(both, kept, random, second.inputs + second.integers)
    fitted = _without_stand_ins(plain, random)
    units, factors = (2.0**exponents for exponents in exponents_of(fitted, kept))
    doubtful = plain is not both or _is_doubtful(fitted, units, factors, random)
    doubtful |= bool(np.abs(probes).max(initial=0.0) > _JUMP) and _has_jumps(probes)
    return in_units(problem, units, factors, doubtful)


def kept_columns(problem: Problem, keep_decision: bool) -> Array:
    """Return the columns of both stages that keep the user's units and origin."""
    return np.union1d(problem.integer_columns, np.arange(problem.first.variables * keep_decision))


def in_units(problem: Problem, units: Array, factors: Array, doubtful: bool) -> Scaled:
    """Return the user's problem in these units, with every side from 1e20 on as no limit."""
    first, second = (with_limits_opened(s, INFINITE) for s in (problem.first, problem.second))
    first_factors, second_factors = factors[: first.rows], factors[first.rows :]
    objective = factors[OBJECTIVE]
    conditioning = Conditioning(
        first,
        second,
        first_factors,
        floors_for(first_factors),
        floors_for(second_factors[:OBJECTIVE]),
        doubtful,
    )
    first = first.rescaled(units[: first.variables], np.append(first_factors, objective))
    second, moved = second.rescaled(units, second_factors), 0.0
    if abs(second.constant.base[0]) > _LARGE_CONSTANT:
        moved = float(second.constant.base[0])
        first = replace(first, constant=Affine.fixed(first.constant.base + moved))
        second = replace(second, constant=replace(second.constant, base=np.zeros(1)))
    result = replace(
        problem,
        first=first,
        second=second,
        units=units[: first.variables],
        objective_unit=float(1 / objective),
        conditioning=conditioning,
    )
    return Scaled(result, units, factors, moved)


def _typical(stage: Stage, probes: Array) -> Stage:
    """Return the stage with each random number at its mean magnitude, but for stand-ins for ∞."""

    def size(vector: Affine, way: float = 0.0) -> Affine:
        if not vector.slope.nnz:
            return vector
        values, draws = vector.base.copy(), vector[vector.random].at(probes)
        sizes = np.abs(draws)
        if way and sizes.max() > _JUMP:
            meant = ~(_after_a_jump(sizes) & (way * draws > 0)) & (way * draws < INFINITE)
            means = (sizes * meant).sum(axis=0) / meant.sum(axis=0).clip(min=1)
            values[vector.random] = np.where(meant.any(axis=0), means, way * np.inf)
        else:
            values[vector.random] = sizes.mean(axis=0)
        return Affine.fixed(values)

    squares = stage.squares
    forms = replace(squares.forms, value=size(squares.forms.value))
    return replace(
        stage,
        cost=size(stage.cost),
        lower=size(stage.lower, -1),
        upper=size(stage.upper, 1),
        row_lower=size(stage.row_lower, -1),
        row_upper=size(stage.row_upper, 1),
        matrix=replace(stage.matrix, value=size(stage.matrix.value)),
        squares=replace(squares, forms=forms, offset=size(squares.offset)),
    )


def _after_a_jump(sizes: Array) -> Array:
    """Return which draws in each column are beyond a gap of `_JUMP` times in their sizes."""
    ordered = np.sort(sizes, axis=0)
    jumps = (ordered[1:] > _JUMP * ordered[:-1]) & (ordered[1:] > _JUMP) & (ordered[:-1] > 0)
    return sizes >= np.where(jumps, ordered[1:], np.inf).min(axis=0)


def _has_jumps(probes: Array) -> bool:
    sizes = np.abs(probes)
    return bool(_after_a_jump(sizes).any() or sizes.max() >= INFINITE)


def _firm(stage: Stage, random: Array) -> Array:
    """Return the rows whose side tells a true size: it is random, or keeps its row from 0."""
    return random | (stage.row_lower.base > _TOKEN) | (stage.row_upper.base < -_TOKEN)


def _keeping(stage: Stage, *kept: Array | bool) -> Stage:
    """Return the stage with only these lower sides, upper sides, lower bounds and upper bounds."""
    sides = (stage.row_lower, stage.row_upper, stage.lower, stage.upper)
    low, high, lower, upper = (
        Affine.fixed(np.where(keep, side.base, way * np.inf))
        for keep, side, way in zip(kept, sides, (-1, 1, -1, 1), strict=True)
    )
    return replace(stage, row_lower=low, row_upper=high, lower=lower, upper=upper)


def _firm_exponents(stage: Stage, firm: Array) -> tuple[Array, Array]:
    forced = stage.lower.base > _TOKEN, stage.upper.base < -_TOKEN
    return exponents_of(_keeping(stage, firm, firm, *forced), indices())


def _without_big_m(both: Stage, kept: Array, random: Array, late: Array) -> Stage:
    """Return the stage without the big-M entries of the `kept` columns, or those rows' sides.

    An entry is judged in the units that the rest of the stage gives to its row. One that is as far
    too small goes too, since its column cannot be scaled to make up for it. `late` holds the
    columns of the second stage's integers.
    """
    matrix = both.matrix
    on_kept = np.isin(matrix.column, kept)
    # In a knapsack row of those, a penalised overflow takes its size from them and tells none.
    alone = np.bincount(matrix.column, minlength=both.columns) == 1
    overflow = (alone & (both.cost.base > 0) & (both.lower.base == 0))[matrix.column]
    knapsack = np.bincount(matrix.row[np.isin(matrix.column, late)], minlength=both.rows) > 0
    overflow &= (knapsack & ~_firm(both, random))[matrix.row]
    mixed = np.bincount(matrix.row[~on_kept & ~overflow], minlength=both.rows) > 0
    suspects = (on_kept & mixed[matrix.row]) | _dwarfs_an_integer(both)
    if not suspects.any():
        return both
    # A side that holds the M too, as in y >= demand - M * (1 - x), tells no size.
    sizes, largest = np.abs(matrix.value.base), np.zeros(both.rows)
    np.maximum.at(largest, matrix.row[suspects], sizes[suspects])
    sides = np.abs([both.row_lower.base, both.row_upper.base])
    clean = (sides.min(axis=0) < largest / 4) | (sides.min(axis=0) > 16 * largest)
    rest = replace(both, matrix=matrix[~suspects])
    factors = _firm_exponents(rest, _firm(both, random) & clean)[1]
    sizes = sizes * 2.0 ** factors[matrix.row]
    big, faint = suspects & (sizes > 2.0**_BIG_M), suspects & (sizes < 2.0**-_BIG_M) & (sizes > 0)
    if not (big | faint).any():
        return both
    sided = clean | (np.bincount(matrix.row[big], minlength=both.rows) == 0)
    return _keeping(replace(both, matrix=matrix[~(big | faint)]), sided, sided, True, True)


def _dwarfs_an_integer(both: Stage) -> Array:
    """Mark the entries of integers that dwarf another in their row, as in `trucks <= 1e9 * open`.

    A row that was scaled to fit such an M would lose its other integers in the tolerances.
    """
    matrix, least = both.matrix, np.full(both.rows, np.inf)
    sizes = np.abs(matrix.value.base) * np.isin(matrix.column, both.integers)
    np.minimum.at(least, matrix.row[sizes > 0], sizes[sizes > 0])
    return sizes > _DOUBTFUL**2 * least[matrix.row]


def _without_stand_ins(both: Stage, random: Array) -> Stage:
    """Return the stage without the limits that only stand for infinity, such as `x + y <= 1e15`.

    Any limit that is not firm is judged in the units that the firm ones give.
    """
    sides = np.abs([both.row_lower.base, both.row_upper.base])
    bounds, firm = np.abs([both.lower.base, both.upper.base]), _firm(both, random)
    if not firm.any():
        return _keeping(both, *(sides < INFINITE), *(bounds < INFINITE))
    units, factors = _firm_exponents(both, firm)
    rows, columns = 2.0 ** (_STAND_IN - factors[:OBJECTIVE]), 2.0 ** (_STAND_IN + units)
    return _keeping(both, *(firm | (sides < rows)), *(bounds < columns))


def _is_doubtful(fitted: Stage, units: Array, factors: Array, random: Array) -> bool:
    """Return whether the scaled numbers are still far apart, so that the fit may have misled."""

    def beyond(values: Array, limit: float) -> bool:
        sizes = np.abs(values[(values != 0) & np.isfinite(values)])
        return bool(((sizes > limit) | (sizes < 1 / limit)).any())

    matrix, squares, forms = fitted.matrix, fitted.squares, fitted.squares.forms
    sides = np.abs([fitted.row_lower.base, fitted.row_upper.base]).min(axis=0) * factors[:OBJECTIVE]
    roots = np.sqrt(factors[squares.owner])
    slopes = forms.value.base * roots[forms.row] * units[forms.column]
    return (
        beyond(matrix.value.base * factors[matrix.row] * units[matrix.column], _DOUBTFUL)
        or beyond(sides[_firm(fitted, random)] / TYPICAL, _DOUBTFUL)
        or beyond(fitted.cost.base * units * factors[OBJECTIVE], _DOUBTFUL_COST)
        or bool((np.abs(slopes) > _DOUBTFUL).any())
        or bool((np.abs(squares.offset.base * roots) > _DOUBTFUL).any())
    )
