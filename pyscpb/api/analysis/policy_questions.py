"""What can be asked of a multistage policy: its nested risk and its paths."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyscpb.api.analysis.scenarios import check_table_size, column_names
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, ModelError, warn
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.terms import Uses, cost_terms
from pyscpb.multistage import tree
from pyscpb.multistage.evaluation import failure_reason
from pyscpb.multistage.graph.node import layers_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.graph.series import series_names
from pyscpb.multistage.periods import periods_of, value_periods
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.simulation import Walk, figures_of, walk
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.results.record import Estimate
from pyscpb.uncertainty.history import History


def nested_risk(
    graph: PolicyGraph, policy: MultistagePolicy, risk: RiskMeasure, confidence: float
) -> Estimate:
    """Return the exact nested risk of a policy, on a scenario tree that can be listed."""
    if not tree.is_listable(graph):
        raise ModelError(
            "Nested risk can be valued only on a scenario tree that is small enough to list. Leave "
            "risk out for the mean, and see simulate() for the spread."
        )
    layers = layers_of(graph.nodes)
    found = walk(graph, policy, graph.all_scenarios().features, NEVER)
    if found.failures:
        raise InfeasibleError(
            f"The policy fails: {failure_reason(graph, policy, found.failures[0])}."
        )
    value = graph.factor * tree.nested_value(layers, found.costs, risk)
    return Estimate(value, value, value, confidence, len(found.costs))


def simulate(
    graph: PolicyGraph,
    policy: MultistagePolicy,
    samples: int,
    seed: int,
    indicators: Indicators,
    history: History | None,
    cycles: int = 1,
) -> Any:
    """Follow a policy along paths, and return a DataFrame with a row for each path and period.

    The paths are those of `history`, or else `samples` drawn ones. The columns are the random
    values, the period's part of the objective, and the `indicators`. A path has so many
    `cycles`, each of which takes one row of a history.
    """
    import pandas

    sampler = graph.problem.sampler
    count, labels = (
        samples if history is None else len(history.values) // cycles,
        graph.horizon.periods,
    )
    if history is not None and len(history.values) % cycles:
        raise ModelError(
            f"Each of the {cycles:,} cycles of a path takes one row of scenarios, in their order, "
            f"and there are {len(history.values):,} rows."
        )
    periods = np.concatenate(
        [value_periods(graph), np.arange(len(labels)), periods_of(graph, indicators)]
    )
    names = series_names(sampler.names, periods[: sampler.size], labels) + ["objective"] * len(
        labels
    )
    own = series_names(indicators.names, periods[len(names) :], labels)
    keys = [(0, name) for name in names] + [(1, name) for name in own]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    check_table_size(count * cycles * len(labels) * len(places))
    rng = generator((seed, Purpose.EVALUATE))
    paths = sampler.draw(rng, count) if history is None else history.values[::cycles]
    with_duals = indicators.uses_any(graph.written.columns + sampler.size)
    table = np.full((count, cycles, len(labels), len(places)), np.nan)
    size, columns_of = max(2_000_000 // graph.whole.columns, 1), [places[key] for key in keys]
    for first in range(0, count, size):
        rows = np.arange(first, min(first + size, count))
        own_paths, start = paths[rows], None
        for cycle in range(cycles):
            found = walk(graph, policy, own_paths, NEVER, with_duals=with_duals, start=start)
            costs = graph.nodes[-1].discount ** cycle * _costs_by_period(graph, found)
            figures = np.hstack([found.paths, costs, figures_of(graph, found, indicators)])
            table[rows[:, None], cycle, periods, columns_of] = figures
            rows, start = rows[np.isfinite(found.costs).all(axis=1)], found.end
            if cycle + 1 == cycles or not len(rows):
                break
            own_paths = (
                graph.continued(start.regimes, start.memory, rng)
                if history is None
                else history.values[rows * cycles + cycle + 1]
            )
    if broken := int(np.isnan(table[..., places[0, "objective"]]).any(axis=(1, 2)).sum()):
        warn(f"The policy fails on {broken:,} of {count:,} paths, which show NaN from there on.")
    keys_of_rows = ["path", *["cycle"] * graph.is_cyclic, "stage"]
    columns = column_names([*keys_of_rows, *(name for _, name in places)])
    frame = pandas.DataFrame(table.reshape(-1, len(places)), columns=columns[len(keys_of_rows) :])
    given = (
        range(count)
        if history is None or history.labels is None
        else list(history.labels)[::cycles]
    )
    frame.insert(0, "stage", list(labels) * count * cycles)
    if graph.is_cyclic:
        frame.insert(0, "cycle", np.tile(np.arange(cycles).repeat(len(labels)), count))
    frame.insert(0, "path", [label for label in given for _ in range(cycles * len(labels))])
    return frame


def _costs_by_period(graph: PolicyGraph, found: Walk) -> Array:
    written, own, timing = graph.written, graph.problem, graph.timing
    uses = Uses.of(written, len(timing.features))
    periods = uses.epochs(graph.horizon.epochs, timing.features)[uses.costs] // 2
    paths = np.where(
        np.isnan(found.paths), own.sampler.draw(np.random.default_rng(0), 1), found.paths
    )
    terms = cost_terms(
        written, found.variables[:, : written.columns], own.features.of(paths, own.sampler)
    )
    costs = np.zeros((len(graph.horizon.periods), len(paths)))
    np.add.at(costs, periods, terms.T)
    return graph.factor * costs.T + 0.0
