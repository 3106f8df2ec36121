"""What can be asked of a multistage policy: its nested risk, its paths, and its next decision."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyscpb.api.analysis.scenarios import check_table_size, column_names
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, ModelError, listed, warn
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.terms import Uses, cost_terms
from pyscpb.multistage import tree
from pyscpb.multistage.evaluation import failure_reason
from pyscpb.multistage.graph.node import layers_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.series import periods_of, series_names, value_periods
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
) -> Any:
    """Follow a policy along paths, and return a DataFrame with a row for each path and period.

    The paths are those of `history`, or else `samples` drawn ones. The columns are the random
    values, the period's part of the objective, and the `indicators`.
    """
    import pandas

    sampler = graph.problem.sampler
    count, labels = samples if history is None else len(history.values), graph.horizon.periods
    periods = np.concatenate(
        [value_periods(graph), np.arange(len(labels)), periods_of(graph, indicators)]
    )
    names = series_names(sampler.names, periods[: sampler.size], labels) + ["objective"] * len(
        labels
    )
    own = series_names(indicators.names, periods[len(names) :], labels)
    keys = [(0, name) for name in names] + [(1, name) for name in own]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    check_table_size(count * len(labels) * len(places))
    rng = generator((seed, Purpose.EVALUATE))
    paths = sampler.draw(rng, count) if history is None else history.values
    with_duals = indicators.uses_any(graph.written.columns + sampler.size)
    table, size = (
        np.full((count, len(labels), len(places)), np.nan),
        max(2_000_000 // graph.whole.columns, 1),
    )
    for first in range(0, count, size):
        found = walk(graph, policy, paths[first : first + size], NEVER, with_duals=with_duals)
        figures = [
            found.paths,
            _costs_by_period(graph, found),
            figures_of(graph, found, indicators),
        ]
        table[first : first + size, periods, [places[key] for key in keys]] = np.hstack(figures)
    if broken := int(np.isnan(table[:, :, places[0, "objective"]]).any(axis=1).sum()):
        warn(f"The policy fails on {broken:,} of {count:,} paths, which show NaN from there on.")
    columns = column_names(["path", "stage", *(name for _, name in places)])
    frame = pandas.DataFrame(table.reshape(count * len(labels), -1), columns=columns[2:])
    given = range(count) if history is None or history.labels is None else history.labels
    frame.insert(0, columns[1], list(labels) * count)
    frame.insert(0, columns[0], [label for label in given for _ in labels])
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


def decide(graph: PolicyGraph, policy: MultistagePolicy, observed: Array) -> dict[str, float]:
    """Follow a policy as far as the random values are known, and return its variables by name.

    `observed` has NaN for each value that has not been seen.
    """
    names, timing = graph.problem.sampler.names, graph.timing
    path = np.where(np.isnan(observed), timing.constants, observed)
    is_missing = np.isnan(path) & ~graph.is_label & graph.is_needed
    first = timing.values[is_missing].min(initial=2 * len(graph.horizon.periods))
    if len(early := np.flatnonzero(~np.isnan(observed) & (timing.values >= first))):
        missing = [names[k] for k in np.flatnonzero(is_missing & (timing.values == first))]
        raise ModelError(
            f"observed gives {names[early[0]]}, but not {listed(missing)} of "
            f"{graph.horizon.period_at(first)}. Give every value from the first period "
            "to the latest."
        )
    stages = sum(node.epoch < first for node in graph.nodes)
    for node in graph.nodes[:stages]:  # a value that enters nowhere may be left out
        path[node.noise.places] = np.nan_to_num(path[node.noise.places])
    found = walk(graph, policy, path[None], NEVER, stages=stages)
    if found.failures:
        raise InfeasibleError(
            "No decision fits what was observed: "
            f"{failure_reason(graph, policy, found.failures[0])}."
        )
    values = (found.variables[0] * graph.units + 0.0).tolist()
    variables = graph.problem.second_labels.own
    return {
        each.name: value for each, value in zip(variables, values, strict=False) if value == value
    }
