"""The upgrade of a policy from format version 1.

That version holds no names of random values and no lattice. It belongs to the program whose
distributions are declared in the same order, so that program supplies them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import indices
from pyscpb.core.errors import ModelError
from pyscpb.core.records import packed, unpacked
from pyscpb.multistage.graph.building import policy_graph_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import Level
from pyscpb.multistage.storage.identity import identity, ordered_identity
from pyscpb.multistage.storage.lattice import lattice_data, regimes_of_tree


def upgraded(graph: PolicyGraph, data: dict[str, Any]) -> dict[str, Any]:
    """Return the policy in the current format."""
    then, stages = _graph_as_it_was(graph, data["model"]), data["stages"]
    regimes = [node.transitions.regimes * bool(stages[0]["nodes"]) for node in graph.nodes]
    if then is None or [len(stage["nodes"]) for stage in stages] != regimes:
        raise ModelError(
            "This policy belongs to another model: the variables, the rows, their numbers or their "
            "periods differ. A policy of format version 1 also needs its distributions declared as "
            "they were when it was solved."
        )
    stages = [
        {**stage, "branches": branches}
        for stage, branches in zip(stages, lattice_data(graph), strict=True)
    ]
    if "tree" in stages[0]:
        trees = _trees(graph, then, [stage["tree"] for stage in stages])
        stages = [{**stage, "tree": tree} for stage, tree in zip(stages, trees, strict=True)]
    return {**data, "model": identity(graph), "stages": stages}


def _graph_as_it_was(graph: PolicyGraph, model: str) -> PolicyGraph | None:
    """Return the graph with the timing of this digest, or None if it is another model's.

    Version 1 may have put a fixed opening value, such as `stock["init"]`, in the last period.
    """
    horizon = graph.horizon
    if ordered_identity(horizon) == model:
        return graph
    whole, openings, epochs = (
        graph.problem.second,
        indices(horizon.openings),
        horizon.epochs.copy(),
    )
    epochs[openings[whole.lower.base[openings] == whole.upper.base[openings]]] = (
        2 * len(horizon.periods) - 1
    )
    horizon = replace(horizon, epochs=epochs)
    if ordered_identity(horizon) != model:
        return None
    return policy_graph_of(horizon, [node.epoch for node in graph.nodes])


def _trees(
    graph: PolicyGraph, then: PolicyGraph, trees: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    levels, names = [], graph.problem.sampler.names
    for number, (tree, node) in enumerate(zip(trees, graph.nodes, strict=True)):
        columns = then.variable_columns(number).tolist()
        saved = dict(zip(columns, unpacked(tree["variables"], len(columns)).T, strict=True))
        parents, fixed = indices(tree["parents"]), graph.problem.second.lower.base
        variables = np.empty((len(parents), node.stage.variables))
        for place, column in enumerate(graph.variable_columns(number).tolist()):
            variables[:, place] = saved[column] if column in saved else fixed[column]
        levels.append(Level(parents, unpacked(tree["values"], len(node.reads)), variables))
    return [
        {
            **tree,
            "reads": [names[k] for k in node.reads],
            "nodes": regimes.tolist(),
            "names": [graph.column_names[k] for k in graph.variable_columns(number)],
            "variables": packed(level.variables),
        }
        for number, (tree, node, level, regimes) in enumerate(
            zip(trees, graph.nodes, levels, regimes_of_tree(graph, levels), strict=True)
        )
    ]
