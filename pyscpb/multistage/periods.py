"""The period to which each random value and each indicator belongs."""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.terms import Uses, latest
from pyscpb.multistage.graph.policy_graph import PolicyGraph


def value_periods(graph: PolicyGraph) -> Array:
    """Return the period of each random value."""
    return np.maximum(graph.timing.values // 2, graph.horizon.revealed)


def periods_of(graph: PolicyGraph, indicators: Indicators) -> Array:
    """Return the latest period among each indicator's terms."""
    written, epochs = graph.written, graph.horizon.epochs
    terms = np.append(epochs // 2, value_periods(graph))
    if indicators.uses_any(len(terms)):
        features = graph.timing.features
        rows = Uses.of(written, len(features)).epochs(epochs, features)[: written.rows]
        terms = np.append(terms, rows // 2)
    forms = latest(indicators.matrix, terms)
    expressions = indicators.graph
    outputs = [
        forms[Graph.extract(expressions.nodes, [output]).leaves("variable")].max(initial=0)
        for output in expressions.outputs
    ]
    return np.append(forms, np.array(outputs, dtype=int))[indicators.places]
