"""Solves a small sample from a decision that is nearly optimal for it.

With the decision held, the scenarios' own bases make an optimal basis of the extensive form. Once
it is released, the primal simplex method needs a few pivots for each scenario, where cuts would
need several passes. The decision is written as `point + rise - fall`, so that it starts at bounds.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.saa.sample_average import SampleAverage
from pyscpb.saa.solution import SAASolution
from pyscpb.solvers.linear import highs
from pyscpb.solvers.linear.highs_oracle import LinearOracle
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.solvers.oracle import Failure
from pyscpb.stage.affine import NO_FEATURES
from pyscpb.stage.functions import Functions
from pyscpb.stage.stage import Stage

# Of scenarios times the second stage's size. Both the pivots and the cost of each grow with it.
_LARGEST = 200_000
_PIVOTS = 25  # for each scenario, after which cuts are the faster way
_PRIMAL_SIMPLEX = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_strategy": 4}


def suits_release(sample: SampleAverage, feasible_set: FeasibleSet) -> bool:
    """Cuts are slow where a pass gives fewer of them than the decision has variables."""
    first, second, count = feasible_set.stage, sample.problem.second, len(sample)
    plain = first.kind == "linear" and not len(first.integers) and second.variables > 0
    small = count <= first.variables and count * second.size <= _LARGEST
    based = plain and small and all(isinstance(start, highs.Start) for start in sample.starts)
    return based and not second.matrix.value.random.any()


def solve_warm_started(
    sample: SampleAverage, feasible_set: FeasibleSet, point: Array
) -> SAASolution | None:
    """The optimum, unless the pivots give up. The sample's last pass must be at `point`."""
    first, second, count, n = feasible_set.stage, sample.problem.second, len(sample), len(point)
    point = point.clip(first.lower.base, first.upper.base)
    options = {**_PRIMAL_SIMPLEX, "simplex_iteration_limit": _PIVOTS * count + 2 * n}
    with suppress(Failure):
        solver = highs.load(_around(first, sample, point), options)
        columns, rows = LinearOracle(second).statuses(point, sample.features, sample.starts)
        solver.setBasis(
            highs.basis_of(
                np.append(np.full(2 * n, highs.AT_LOWER), columns),
                np.append(np.full(first.rows, highs.BASIC), rows),
            )
        )
        if highs.run_with(solver, {}, sample.deadline) == highs.OPTIMAL:
            fall, rise, rest = np.split(np.array(solver.getSolution().col_value), [n, 2 * n])
            best = (point + rise - fall).clip(first.lower.base, first.upper.base)
            values = np.hstack([np.tile(best, (count, 1)), rest.reshape(count, -1)])
            totals = np.vecdot(second.cost.at(sample.features), values)
            totals += second.constant.at(sample.features)[:, 0] + Functions(first).cost(best)[0]
            value = float(sample.weights @ totals)
            return SAASolution(best, value, value, feasible_set.cuts, totals=totals)
    return None


def _around(first: Stage, sample: SampleAverage, point: Array) -> highs.Model:
    """The extensive form in fall, rise and the rest. All scenarios share one matrix.

    Its costs are times the count, so that the tolerances mean what they do for one scenario.
    """
    second, features, count, n = sample.problem.second, sample.features, len(sample), len(point)
    top, own, each = highs.model_of(first), parametric_lp(second).model.matrix, np.arange(count)
    shared = second.matrix[second.matrix.column < n].at(NO_FEATURES, (second.rows, n))
    links = sp.vstack([top.matrix.tocsr(), shared[np.tile(np.arange(second.rows), count)]]).tocsc()
    rows = first.rows + own.indices + second.rows * each[:, None]
    starts = np.append(own.indptr[:-1] + own.nnz * each[:, None], own.nnz * count)
    copies = sp.csc_array(
        (np.tile(own.data, count), rows.ravel(), starts), (links.shape[0], count * own.shape[1])
    )
    costs = second.cost.at(features) * (count * sample.weights[:, None])
    cost, shift = count * top.cost + costs[:, :n].sum(axis=0), links @ point
    return highs.Model(
        np.append([-cost, cost], costs[:, n:]),
        np.append(np.zeros(2 * n), second.lower.at(features)),
        np.append([point - top.lower, top.upper - point], second.upper.at(features)),
        np.append(top.row_lower, second.row_lower.at(features)) - shift,
        np.append(top.row_upper, second.row_upper.at(features)) - shift,
        sp.hstack([-links, links, copies], format="csc"),
        top.integers,
    )
