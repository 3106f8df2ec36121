"""Solves a small sample from a decision that is nearly optimal for it.

With the decision held, the scenarios' own bases make an optimal basis of the extensive form. Once
it is released, the primal simplex method needs a few pivots for each scenario, where cuts would
need several passes. The decision is written as `point + rise - fall`, so that it starts at bounds.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from pyscpb.arrays import Array
from pyscpb.feasibility.region import Region
from pyscpb.recourse import highs
from pyscpb.recourse.functions import Functions
from pyscpb.recourse.oracle import Failure
from pyscpb.sampled.fit import Fit
from pyscpb.sampled.sample import Sample
from pyscpb.transforms.extensive import extensive_form

# Of scenarios times the second stage's size. Both the pivots and the cost of each grow with it.
_LARGEST = 200_000
_PIVOTS = 25  # for each scenario, after which cuts are the faster way
_PRIMAL_SIMPLEX = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_strategy": 4}


def suits_release(sample: Sample, region: Region) -> bool:
    """Cuts are slow where a pass gives fewer of them than the decision has variables."""
    first, second, count = region.stage, sample.problem.second, len(sample)
    plain = first.kind == "linear" and not len(first.integers) and second.variables > 0
    small = count <= first.variables and count * second.size <= _LARGEST
    return plain and small and all(isinstance(start, highs.Start) for start in sample.starts)


def fit_by_release(sample: Sample, region: Region, point: Array) -> Fit | None:
    """The optimum, unless the pivots give up. The sample's last pass must be at `point`."""
    first, second, count = region.stage, sample.problem.second, len(sample)
    n, whole = len(point), extensive_form(first, second, sample.features, sample.weights)
    point = point.clip(first.lower.base, first.upper.base)
    options = {**_PRIMAL_SIMPLEX, "simplex_iteration_limit": _PIVOTS * count + 2 * n}
    with suppress(Failure):
        # Times the count, so that the tolerances mean what they do for one scenario.
        solver = highs.load(_around(highs.model_of(whole), point, count), options)
        solver.setBasis(highs.joined_basis(2 * n, first.rows, sample.starts))
        if highs.run_with(solver, {}, sample.deadline) == highs.OPTIMAL:
            fall, rise, rest = np.split(np.array(solver.getSolution().col_value), [n, 2 * n])
            best = (point + rise - fall).clip(first.lower.base, first.upper.base)
            columns = np.hstack([np.tile(best, (count, 1)), rest.reshape(count, -1)])
            totals = np.vecdot(second.cost.at(sample.features), columns)
            totals += second.constant.at(sample.features)[:, 0] + Functions(first).cost(best)[0]
            value = float(sample.weights @ totals)
            return Fit(best, value, value, region.cuts, totals=totals)
    return None


def _around(model: highs.Model, point: Array, factor: float) -> highs.Model:
    """The model in the variables fall, rise and the rest."""
    n = len(point)
    links = model.matrix[:, :n]
    shift = links @ point
    return highs.Model(
        factor * np.concatenate([-model.cost[:n], model.cost]),
        np.concatenate([np.zeros(2 * n), model.lower[n:]]),
        np.concatenate([point - model.lower[:n], model.upper[:n] - point, model.upper[n:]]),
        model.row_lower - shift,
        model.row_upper - shift,
        sp.hstack([-links, model.matrix], format="csc"),
        model.integers,
    )
