"""The slopes of the cuts by period and level, as data for the report."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from pyscpb.multistage.graph.series import series_names
from pyscpb.multistage.sddp import SDDP

_MOST_SERIES, _MOST_POINTS = 4, 256
_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of a state's trained range, at which its slope is shown


def slope_data(method: SDDP) -> list[dict[str, Any]]:
    """Return for the first few states their slopes, as a mean over the regimes.

    The other states are at the mean of their trial points. A slope is None at a level that a
    period's training has not reached, since the cuts say little there.
    """
    graph, places, chances = method.graph, defaultdict(list), np.ones(1)
    own = [each.name for each in graph.problem.second_labels.own]
    series = series_names(own, graph.horizon.epochs // 2, graph.horizon.periods)
    for number, node in enumerate(graph.nodes):
        regimes = len(stage := method.costs_to_go[node.child])
        chances = np.bincount(
            node.transitions.leads_to, chances @ node.transitions.chances, regimes
        )
        points = np.vstack([each.points[-_MOST_POINTS:] for each in stage])
        if number <= graph.first or not len(points) or any(each.units for each in stage):
            continue
        for state, column in enumerate(node.subproblem.state_columns.tolist()):
            name = graph.column_names[column]
            column = (
                own.index(name)
                if column >= len(own) and graph.is_cyclic and name in own
                else column
            )
            if column < len(own) and series[column] != name:
                places[series[column]].append((node, state, points, chances))
    found = []
    for name, visits in [pair for pair in places.items() if len(pair[1]) > 1][:_MOST_SERIES]:
        units = [graph.units[node.subproblem.state_columns[state]] for node, state, _, _ in visits]
        seen = [
            points[:, state] * unit
            for (_, state, points, _), unit in zip(visits, units, strict=True)
        ]
        low, high = min(map(np.min, seen)), max(map(np.max, seen))
        levels, rows = low + (high - low) * np.array(_SHARES), []
        for (node, state, points, chances), unit, reached in zip(visits, units, seen, strict=True):
            at = np.tile(points.mean(axis=0), (len(levels), 1))
            at[:, state] = levels / unit
            stage = method.costs_to_go[node.child]
            weights = chances * [each.is_bounded for each in stage]
            slopes = (
                weights @ [each.slopes_at(at)[:, state] for each in stage] / (weights.sum() or 1.0)
            )
            slopes = slopes * graph.factor * node.discount / unit + 0.0
            is_reached = (levels >= reached.min()) & (levels <= reached.max())
            rows.append(
                [float(x) if ok else None for x, ok in zip(slopes, is_reached, strict=True)]
            )
        periods = [str(graph.horizon.periods[node.epoch // 2]) for node, *_ in visits]
        if high > low:
            found.append(
                {"name": name, "periods": periods, "levels": levels.tolist(), "slopes": rows}
            )
    return found
