"""The warm-started extensive form, for a small sample and a decision that is nearly optimal.

With the decision fixed, the scenarios' own bases make an optimal basis of the extensive form. Once
the decision is freed, the primal simplex method needs a few pivots for each scenario, where cuts
would need several iterations. The decision is written as `point + rise - fall`, so that it starts
at bounds.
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
from pyscpb.solvers.oracle import Failure
from pyscpb.stage.functions import Functions
from pyscpb.stage.stage import Stage
from pyscpb.transforms.extensive import extensive_form

_PRIMAL_SIMPLEX = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_strategy": 4}


def solve_warm_started(
    sample: SampleAverage, feasible_set: FeasibleSet, point: Array
) -> SAASolution | None:
    """Return the optimum, or None after too many pivots. `point` must be the last evaluated."""
    first, second, count, n = feasible_set.stage, sample.problem.second, len(sample), len(point)
    point = point.clip(first.lower.base, first.upper.base)
    pivots = sample.problem.tuning.warm_start_pivots * count + 2 * n
    options = {**_PRIMAL_SIMPLEX, "simplex_iteration_limit": pivots}
    with suppress(Failure):
        solver = highs.load(_around(first, sample, point), options)
        columns, rows = _statuses(sample, point)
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


def _statuses(sample: SampleAverage, point: Array) -> list[Array]:
    """Return the codes of the variables and of the rows, with a row for each scenario."""
    second, starts = sample.problem.second, sample.starts
    if not all(isinstance(start, bytes) for start in starts):
        return LinearOracle(second).statuses(point, sample.features, starts)
    codes = np.frombuffer(b"".join(starts), dtype=np.int8).reshape(len(starts), -1)
    return np.split(codes, [second.variables], axis=1)


def _around(first: Stage, sample: SampleAverage, point: Array) -> highs.Model:
    """Rewrite the extensive form in the fall, the rise and the second-stage variables.

    Its costs are times the count, so that the tolerances mean what they do for one scenario.
    """
    count, n = len(sample), len(point)
    first, weights = first.with_objective_times(count), count * sample.weights
    model = highs.model_of(extensive_form(first, sample.problem.second, sample.features, weights))
    links, cost = model.matrix[:, :n], model.cost[:n]
    shift = links @ point
    return highs.Model(
        np.concatenate([-cost, model.cost]),
        np.concatenate([np.zeros(2 * n), model.lower[n:]]),
        np.concatenate([point - model.lower[:n], model.upper[:n] - point, model.upper[n:]]),
        model.row_lower - shift,
        model.row_upper - shift,
        sp.hstack([-links, model.matrix], format="csc"),
        model.integers,
    )
