"""Functions of a stage's columns, at the solutions of many scenarios together."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.stage.affine import Affine, Entries
from pyscpb.stage.check import Check
from pyscpb.stage.stage import Stage


def columns_at(inputs: Array, variables: Array) -> Array:
    """Return a row of all columns for each row of `variables`."""
    return np.hstack([np.broadcast_to(inputs, (len(variables), len(inputs))), variables])


def row_values(entries: Entries, offsets: Affine, columns: Array, features: Array) -> Array:
    """Return, for each scenario, the rows of `entries` times its columns, plus the offsets."""
    terms = entries.value.at(features) * columns[:, entries.column]
    places = (np.ones(len(entries)), (entries.row, np.arange(len(entries))))
    sums = sp.csr_array(places, shape=(len(offsets), len(entries)))
    return (sums @ terms.T).T + offsets.at(features)


def objective_values(stage: Stage, inputs: Array, variables: Array, features: Array) -> Array:
    """Return the objective in each scenario. Columns past the stage's own are ignored."""
    inputs, variables = inputs[: stage.inputs], variables[:, : stage.variables]
    if stage.kind != "linear":
        check, scenarios = Check(stage), zip(variables, features, strict=True)
        return np.array([check.at(own, inputs, scenario).value for own, scenario in scenarios])
    paid = np.flatnonzero((stage.cost.base != 0) | stage.cost.random)
    terms = stage.cost[paid].at(features) * columns_at(inputs, variables)[:, paid]
    return terms.sum(axis=1) + stage.constant.at(features)[:, 0]
