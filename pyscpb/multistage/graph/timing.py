"""The decision epoch of each random value, and the refusal of rows that look ahead.

A row or a cost term belongs to the latest epoch of its variables and random values. A value without
a period of its own is revealed in the first period that uses it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import Uses, latest
from pyscpb.reformulation.problem import AT_FIRST_USE, Horizon
from pyscpb.uncertainty.autoregression import Autoregression
from pyscpb.uncertainty.processes import Process
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Elementwise, Finite, Marginals, Normal, Source


@dataclass(frozen=True)
class Timing:
    """The decision epochs at which the random `values` and the `features` become known.

    A certain value has the epoch 0. `origins` marks the random values behind each feature.
    """

    values: Array
    features: Array
    constants: Array  # each value that is certain, and NaN for the others
    origins: sp.csr_array


def timing_of(horizon: Horizon, whole: Stage) -> Timing:
    """Find when each random value is revealed, and refuse a model that needs one earlier.

    `whole` is the horizon's model, in any units.
    """
    sampler = horizon.problem.sampler
    origins, constants = horizon.problem.features.origin_marks(sampler.size), _constants(sampler)
    is_random = np.isnan(constants)
    is_open = is_random & (horizon.revealed == AT_FIRST_USE)
    values = np.where(is_random & ~is_open, 2 * horizon.revealed + 1, 0)
    uses, last = Uses.of(whole, origins.shape[0]), 2 * len(horizon.periods) - 1
    epochs = uses.epochs(horizon.epochs, latest(origins, values))
    # A random constant needs no decision, so it is no reason to reveal its values.
    epochs[np.diff(uses.columns.indptr) == 0] = last
    by_value = sp.csr_array((uses.features @ origins).T)
    first_use = last - latest(by_value, last - epochs) | 1
    values[is_open] = first_use[is_open]
    is_idle = is_open & (np.diff(by_value.indptr) == 0)
    for source, span in sampler.spans():
        varying = span.start + np.flatnonzero(is_random[span])
        if len(varying) and not isinstance(
            source, Marginals | Elementwise | Process | Autoregression
        ):
            values[varying[is_idle[varying]]] = values[varying].min()
            _require_one_period(horizon, source, span, varying, values)
    timing = Timing(values, latest(origins, values), constants, origins)
    _refuse_bounds_that_look_ahead(horizon, whole, timing)
    _refuse_rows_that_look_ahead(horizon, whole, uses, timing)
    return timing


def _constants(sampler: Sampler) -> Array:
    constants = np.full(sampler.size, np.nan)
    for source, span in sampler.spans():
        if isinstance(source, Process):
            constants[span] = source.constants()
        elif isinstance(source, Finite):
            constants[span] = np.where(np.ptp(source.values, axis=0), np.nan, source.values[0])
    return constants


def _require_one_period(
    horizon: Horizon, source: Source, span: slice, varying: Array, epochs: Array
) -> None:
    own = epochs[varying]
    if (own == own[0]).all():
        return
    covariance = source.covariance if isinstance(source, Normal) else None
    if covariance is not None and not covariance[epochs[span, None] != epochs[span]].any():
        return
    names, other = horizon.problem.sampler.names, varying[(own != own[0]).argmax()]
    raise ModelError(
        f"One joint distribution covers {names[varying[0]]} of {horizon.period_at(own[0])} and "
        f"{names[other]} of {horizon.period_at(epochs[other])}, and a policy needs the "
        "distribution of each period given the past. For independent periods, give each its own. "
        "For dependent ones, pass pyscpb.Autoregressive.fit(history), or for an ensemble of paths "
        "pyscpb.MarkovChain.fit(paths)."
    )


def _revealed_last(horizon: Horizon, timing: Timing, features: Array) -> str:
    values = timing.origins[features].indices
    value = values[timing.values[values].argmax()]
    when = horizon.period_at(timing.values[value])
    return f"{horizon.problem.sampler.names[value]}, which is revealed only later, in {when}"


def _refuse_bounds_that_look_ahead(horizon: Horizon, whole: Stage, timing: Timing) -> None:
    for bounds in (whole.lower, whole.upper):
        for variable in np.flatnonzero(latest(bounds.slope, timing.features) > horizon.epochs):
            value = _revealed_last(horizon, timing, bounds.slope[[variable]].indices)
            raise ModelError(
                f"The bound of {horizon.problem.second_labels.variables[variable].name} looks "
                f"ahead: it uses {value}. Decide the variable then, or add a variable of that "
                "period for the difference."
            )


def _refuse_rows_that_look_ahead(
    horizon: Horizon, whole: Stage, uses: Uses, timing: Timing
) -> None:
    """Refuse a row that no nonanticipative decision can meet.

    A row whose variables are decided before its random values are seen must hold for all of them.
    """
    sampler, rows = horizon.problem.sampler, slice(whole.rows)
    decided = latest(uses.columns[rows], horizon.epochs)
    early = np.flatnonzero(latest(uses.features[rows], timing.features) > decided)
    ends = _known_ends(sampler) if len(early) else np.zeros((2, 0))
    # A coefficient may move with the side, as in a row that only some scenarios of a tree have.
    early = np.setdiff1d(early, whole.matrix.row[whole.matrix.value.random])
    for row in early.tolist():
        is_hopeless = whole.row_lower.base[row] == whole.row_upper.base[row] and (
            whole.row_lower.random[row]
            and _terms(whole.row_lower, row) == _terms(whole.row_upper, row)
            and latest(whole.row_lower.slope[[row]], timing.features)[0] > decided[row]
        )
        for side, way in ((whole.row_lower, 1), (whole.row_upper, -1)):
            terms = side.slope[[row]]
            if np.isfinite(side.base[row]) and (terms.indices < sampler.size).all():
                late = timing.values[terms.indices] > decided[row]
                worst = ends[(way * terms.data > 0).astype(int), terms.indices]
                is_hopeless |= bool(np.isinf(worst[late]).any())
        if is_hopeless and uses.features[[row]].nnz == max(
            side.slope[[row]].nnz for side in (whole.row_lower, whole.row_upper)
        ):
            labels = horizon.problem.second_labels
            names = [labels.variables[j].name for j in uses.columns[[row]].indices]
            raise ModelError(
                f"The constraint {labels.rows[row]} looks ahead: it ties "
                f"{listed(names) or 'constants'} to "
                f"{_revealed_last(horizon, timing, uses.features[[row]].indices)}. No earlier "
                "decision can meet it for every value. Add a variable of that period, such as a "
                "shortage or a stock, or check the row's time indices and before=."
            )


def _terms(side: Affine, row: int) -> dict[int, float]:
    terms = side.slope[[row]]
    return dict(zip(terms.indices.tolist(), terms.data.tolist(), strict=True))


def _known_ends(sampler: Sampler) -> Array:
    """Return the least and the largest of each value, and NaN where they are not known."""
    ends = np.array(sampler.ends())
    for source, span in sampler.spans():
        if not isinstance(source, Marginals | Elementwise | Normal):
            ends[:, span] = np.nan
    return ends
