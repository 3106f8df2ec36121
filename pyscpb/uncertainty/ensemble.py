"""The Markov chain of an ensemble of paths: k-means in each period, and counted transitions."""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.uncertainty.history import is_arranged
from pyscpb.uncertainty.processes import Chain
from pyscpb.uncertainty.quantisation import first_centres, improved, spreads

_HELD_OUT = 0.2  # of the paths
_FEWEST_PATHS, _PATHS_FOR_EACH = 10, 3  # in all, and for each state
_LLOYD_STEPS = 40


def chain_fitted_to(paths: Array, states: int) -> Chain:
    """Return the chain of paths, which have an axis for the periods and may have one for values."""
    paths, rng = np.atleast_3d(paths), np.random.default_rng(0)
    count, periods, _ = paths.shape
    if periods < 2:
        raise DataError(
            "MarkovChain.fit takes a row for each path and a column for each period, and this is "
            "one column. For one long history, use pyscpb.Autoregressive.fit."
        )
    if count < (fewest := max(_FEWEST_PATHS, _PATHS_FOR_EACH * states)):
        raise DataError(
            f"There are {count:,} paths, and {states:,} states need at least {fewest:,}. Pass a "
            "smaller states=, or use pyscpb.Autoregressive.fit, which needs less data."
        )
    if is_arranged(paths.reshape(count, -1)):
        paths = rng.permutation(paths)
    fitted, held_out = np.split(paths, [count - round(_HELD_OUT * count)])
    values, moves, before = [], [], np.zeros(len(fitted), dtype=int)
    for points in fitted.transpose(1, 0, 2):
        unit = spreads(points)
        first = first_centres(points / unit, states, rng)
        centres, cell = improved(points / unit, first[first[:, 0].argsort()], _LLOYD_STEPS)
        counts = np.zeros((before.max() + 1, len(centres)))
        np.add.at(counts, (before, cell), 1.0)
        values.append(np.column_stack([centres * unit, np.arange(len(centres))]))
        moves.append(counts / counts.sum(axis=1, keepdims=True))
        before = cell
    labels = np.full((len(held_out), periods, 1), np.nan)
    return Chain(
        tuple(values), tuple(moves), np.dstack([held_out, labels]).reshape(len(labels), -1)
    )
