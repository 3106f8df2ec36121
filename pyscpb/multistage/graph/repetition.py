"""What a horizon needs in order to repeat: chains that wrap round, and a start for every state."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyscpb.core.errors import ModelError, listed
from pyscpb.core.stage.stage import Stage
from pyscpb.core.stage.terms import Uses
from pyscpb.multistage.graph.series import series_names
from pyscpb.multistage.graph.timing import Timing
from pyscpb.reformulation.problem import Horizon
from pyscpb.uncertainty.processes import Chain


def cyclic(horizon: Horizon) -> Horizon:
    """Return the horizon whose chains go on from their last period into their first."""
    sampler, sources = horizon.problem.sampler, []
    for source, span in sampler.spans():
        if isinstance(source, Chain) and source.wrap is None:
            raise ModelError(
                f"The horizon repeats, and the MarkovChain of {sampler.names[span.start]} has no "
                "transition from its last period into its first. Give it one matrix for all "
                "periods, or a dict by period that has the first too, or use pyscpb.Autoregressive."
            )
        sources.append(replace(source, is_cyclic=True) if isinstance(source, Chain) else source)
    sampler = replace(sampler, sources=tuple(sources))
    return replace(horizon, problem=replace(horizon.problem, sampler=sampler))


def require_initial_states(horizon: Horizon, whole: Stage, timing: Timing) -> None:
    """Refuse a variable that each period hands to a later one, if nothing hands it to the first."""
    uses, last = Uses.of(whole, len(timing.features)), len(horizon.periods) - 1
    marks, periods = uses.columns.tocoo(), horizon.epochs // 2
    lags = uses.epochs(horizon.epochs, timing.features)[marks.row] // 2 - periods[marks.col]
    own = [each.name for each in horizon.problem.second_labels.own]
    series = series_names(own, periods, horizon.periods)
    handing: dict[tuple[str, int], set[int]] = defaultdict(set)
    for column, lag in zip(marks.col[lags > 0].tolist(), lags[lags > 0].tolist(), strict=True):
        if column < len(own) and series[column] != own[column]:
            handing[series[column], lag].add(int(periods[column]))
    _require_last_elements(horizon, own, series)
    closed = [series[each.closing] for each in horizon.initial]
    missing = [
        name
        for (name, lag), among in handing.items()
        if len(among) == last + 1 - lag >= min(2, last) and closed.count(name) < np.minimum(lag, 2)
    ]
    if missing:
        raise ModelError(
            f"The horizon repeats, but {listed(list(dict.fromkeys(missing)))} would begin anew in "
            "each pass. Make its value before the first period a mutable Param, and call "
            "program.initial_state(that Param, the variable). With a lead time of two periods, "
            "call it for each of the variable's last two elements."
        )


def _require_last_elements(horizon: Horizon, names: list[str], series: list[str]) -> None:
    """Refuse an element that is handed to the next pass while a later one of its series is not."""
    closing, epochs = {each.closing for each in horizon.initial}, horizon.epochs
    earliest = {series[k]: k for k in sorted(closing, key=epochs.__getitem__, reverse=True)}
    for column in reversed(range(len(names))):
        handed = earliest.get(series[column], column)
        if column not in closing and epochs[column] > epochs[handed]:
            raise ModelError(
                f"initial_state hands {names[handed]} to the next pass, and not the later "
                f"{names[column]}. Pass the whole variable, or its element at the end of the "
                "horizon, which is what the next pass begins with."
            )
