"""A linear stage as the kernel's records: its independent blocks, and its changing numbers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.linear.parametric import ParametricLP
from pyscpb.solvers.simplex.records import INFINITE, NOISE, Block, Changes, Dependence, Sparse

# Rows and variables. Smaller blocks are joined, since each block has a fixed cost.
_SMALLEST_BLOCK = 64
# Of a cost. It is far above the noise, and far below the differences between costs that are meant.
_PERTURBATION = 1e-9
_LARGEST_COEFFICIENT = 1e15  # HiGHS refuses a larger one
_DENSE_COLUMN = 32  # entries, past which a column's perturbation grows no further
_SPREAD = 0.01  # between the perturbations of columns that are alike
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples have fractional parts that never coincide
# Rows times entries. A cold solve makes a few pivots for each row, and one may touch every entry,
# so a smaller stage ends within some tenths of a second.
_BRIEF = 30_000_000


def dependence_of(stage: Stage, lp: ParametricLP) -> Dependence:
    """Return how the stage's changing numbers follow from its inputs and features."""
    links = stage.links
    numbers = Affine.join(lp.values, links.value, lp.input_cost, lp.constant)
    slopes, moving_row = numbers.slope.tocoo(), np.searchsorted(lp.rows, links.row)
    return Dependence(
        inputs=stage.inputs,
        variables=stage.variables,
        rows=stage.rows,
        numbers=len(numbers),
        base=_floats(numbers.base),
        slopes=slopes.nnz,
        slope_number=_integers(slopes.row),
        slope_feature=_integers(slopes.col),
        slope=_floats(slopes.data),
        links=len(links),
        link_input=_integers(links.column),
        link_row=_integers(links.row),
        link_lower=_integers(lp.row_lower.start + moving_row),
        link_upper=_integers(lp.row_upper.start + moving_row),
        first_link=len(lp.values),
        first_cost=len(lp.values) + len(links),
    )


def blocks_of(stage: Stage, lp: ParametricLP) -> list[Block]:
    """Split the stage into blocks that share no row and no variable."""
    form = _ComputationalForm(stage, lp)
    return [form.block(members) for members in _independent_parts(form)]


def whole_block(stage: Stage, lp: ParametricLP) -> Block:
    """Return the stage as a single block."""
    form = _ComputationalForm(stage, lp)
    return form.block(np.arange(form.size))


def is_well_posed(block: Block) -> bool:
    """Tell whether the fixed numbers are in HiGHS's range, and no two fixed bounds cross."""
    fixed = np.ones(block.size, dtype=bool)
    fixed[block.lower_changes.target] = False
    lower, upper = block.lower[fixed], block.upper[fixed]
    return bool(
        np.all((lower <= upper) & (lower < INFINITE) & (upper > -INFINITE))
        and np.all(np.abs(block.cost) < INFINITE)
        and np.all(np.abs(block.by_row.value) < _LARGEST_COEFFICIENT)
    )


class _ComputationalForm:
    """The stage as [A  -I] z = 0. A `source` is a place among the changing numbers, or -1."""

    def __init__(self, stage: Stage, lp: ParametricLP) -> None:
        own, model, logical_row = stage.own_matrix, lp.model, np.arange(stage.rows)
        self.variables, self.size = stage.variables, stage.variables + stage.rows
        # The entries of [A  -I]. A row goes by the number of its logical variable.
        self.row = self.variables + np.concatenate([own.row, logical_row])
        self.column = np.concatenate([own.column, self.variables + logical_row])
        self.entry = np.concatenate([own.value.base, np.full(stage.rows, -1.0)])
        lower = np.concatenate([model.lower, model.row_lower])
        upper = np.concatenate([model.upper, model.row_upper])
        self.lower = np.where(lower > -INFINITE, lower, -np.inf)
        self.upper = np.where(upper < INFINITE, upper, np.inf)
        self.cost = np.concatenate([model.cost, np.zeros(stage.rows)])

        moving = self.variables + lp.rows
        self.lower_source = _sources(self.size, (lp.bounds, lp.lower), (moving, lp.row_lower))
        self.upper_source = _sources(self.size, (lp.bounds, lp.upper), (moving, lp.row_upper))
        self.cost_source = _sources(self.size, (lp.costs, lp.cost))
        random_entries = np.flatnonzero(own.value.random)
        self.entry_source = _sources(len(self.entry), (random_entries, lp.coefficient))

        entry_size = np.concatenate([_sizes(own.value), np.ones(stage.rows)])
        cost_size = np.concatenate([_sizes(stage.cost[stage.inputs :]), np.zeros(stage.rows)])
        typical_cost = float(np.median(cost_size[cost_size > 0])) if cost_size.any() else 1.0
        self.primal_noise = self._primal_noise(stage, entry_size)
        self.dual_noise = self._dual_noise(entry_size, cost_size, typical_cost)
        self.perturbation = self._perturbation(cost_size + typical_cost)

    def _perturbation(self, cost_size: Array) -> Array:
        """Of two variables that tie, the one with the sparser column enters.

        That keeps the basis sparse, and in a network it prefers the route that uses up the least.
        """
        entries = np.minimum(np.bincount(self.column, minlength=self.size), _DENSE_COLUMN)
        irregular = 1 + _SPREAD * (np.arange(self.size) * _GOLDEN_RATIO % 1)
        return _PERTURBATION * cost_size * entries**2 * irregular

    def _primal_noise(self, stage: Stage, entry_size: Array) -> Array:
        """A row's noise shrinks with its smallest number, so that no small row can hide in it.

        A variable's noise is what none of its rows would notice, however large its coefficient.
        """
        noise = np.ones(self.size)
        for sides in ((stage.lower, stage.row_lower), (stage.upper, stage.row_upper)):
            noise = np.minimum(noise, _nonzero(_sizes(Affine.join(*sides))))
        np.minimum.at(noise, self.row, _nonzero(entry_size))
        np.minimum.at(noise, self.column, noise[self.row] / np.maximum(entry_size, 1.0))
        return NOISE * noise

    def _dual_noise(self, entry_size: Array, cost_size: Array, typical_cost: float) -> Array:
        """The same for the dual problem, whose rows are the columns and whose sides the costs."""
        noise = np.ones(self.size)
        np.minimum.at(noise, self.column, _nonzero(entry_size))
        noise = np.minimum(noise * min(typical_cost, 1.0), _nonzero(cost_size))
        np.minimum.at(noise, self.row, noise[self.column] / np.maximum(entry_size, 1.0))
        return NOISE * noise

    def block(self, members: Array) -> Block:
        """The block of these entries of z, which are in ascending order."""
        columns = int(np.searchsorted(members, self.variables))
        place = np.full(self.size, -1)
        place[members] = np.arange(len(members))
        entries = np.flatnonzero(place[self.column] >= 0)
        row, column = place[self.row[entries]] - columns, place[self.column[entries]]
        value, source = self.entry[entries], self.entry_source[entries]
        by_column, by_row = np.lexsort((row, column)), np.lexsort((column, row))
        rows = len(members) - columns
        return Block(
            rows=rows,
            columns=columns,
            size=len(members),
            members=_integers(members),
            by_column=_compressed(len(members), column, row, value, by_column),
            by_row=_compressed(rows, row, column, value, by_row),
            lower=_floats(self.lower[members]),
            upper=_floats(self.upper[members]),
            cost=_floats(self.cost[members]),
            primal_noise=self.primal_noise[members],
            dual_noise=self.dual_noise[members],
            perturbation=self.perturbation[members],
            lower_changes=_changes(self.lower_source[members]),
            upper_changes=_changes(self.upper_source[members]),
            cost_changes=_changes(self.cost_source[members]),
            column_changes=_changes(source[by_column]),
            row_changes=_changes(source[by_row]),
        )


def _independent_parts(form: _ComputationalForm) -> list[Array]:
    """The entries of z in each block: a large connected component, or several small ones."""
    graph = sp.csr_array((np.ones(len(form.row)), (form.row, form.column)), (form.size,) * 2)
    component = connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    small = sizes < _SMALLEST_BLOCK
    joined = (np.cumsum(sizes * small) - 1) // _SMALLEST_BLOCK
    block = np.where(small, len(sizes) + joined, np.arange(len(sizes)))[component]
    order = np.argsort(block, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(block[order])) + 1)


def _sizes(numbers: Affine) -> Array:
    """Each number's magnitude, to which a random one adds those of its slopes."""
    return np.abs(numbers.base) + abs(numbers.slope).sum(axis=1)


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, np.inf)


def _sources(length: int, *changing: tuple[Array, slice]) -> Array:
    sources = np.full(length, -1)
    for targets, numbers in changing:
        sources[targets] = np.arange(numbers.start, numbers.stop)
    return sources


def _changes(sources: Array) -> Changes:
    targets = np.flatnonzero(sources >= 0)
    return Changes(len(targets), _integers(targets), _integers(sources[targets]))


def _compressed(lines: int, line: Array, at: Array, value: Array, order: Array) -> Sparse:
    start = np.searchsorted(line[order], np.arange(lines + 1))
    return Sparse(_integers(start), _integers(at[order]), _floats(value[order]))


def _integers(values: Array) -> Array:
    return np.array(indices(values), order="C")


def _floats(values: Array) -> Array:
    return np.array(values, dtype=np.float64, order="C")


def may_take_long(blocks: Iterable[Block]) -> bool:
    """Tell whether one scenario of these blocks may take longer than a time limit allows for."""
    return sum(block.rows * len(block.by_row.value) for block in blocks) > _BRIEF
