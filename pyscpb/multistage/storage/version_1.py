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
from pyscpb.multistage.graph.policy_graph import PolicyGraph, staged
from pyscpb.multistage.policy import Level
from pyscpb.multistage.storage.identity import identity, ordered_identity
from pyscpb.multistage.storage.lattice import lattice_data, nodes_of_tree


def upgraded(problem: PolicyGraph, data: dict[str, Any]) -> dict[str, Any]:
    """Return the policy in the current format."""
    then, stages = _as_it_was_staged(problem, data["model"]), data["stages"]
    nodes = [step.branching.nodes * bool(stages[0]["nodes"]) for step in problem.steps]
    if then is None or [len(stage["nodes"]) for stage in stages] != nodes:
        raise ModelError(
            "This policy belongs to another model: the variables, the rows, their numbers or their "
            "periods differ. A policy of format version 1 also needs its distributions declared as "
            "they were when it was solved."
        )
    stages = [
        {**stage, "branches": branches}
        for stage, branches in zip(stages, lattice_data(problem), strict=True)
    ]
    if "tree" in stages[0]:
        trees = _trees(problem, then, [stage["tree"] for stage in stages])
        stages = [{**stage, "tree": tree} for stage, tree in zip(stages, trees, strict=True)]
    return {**data, "model": identity(problem), "stages": stages}


def _as_it_was_staged(problem: PolicyGraph, model: str) -> PolicyGraph | None:
    """Return the problem with the timing of this digest, or None if it is another model's.

    Version 1 may have put a fixed opening value, such as `stock["init"]`, in the last period.
    """
    horizon = problem.horizon
    if ordered_identity(horizon) == model:
        return problem
    whole, openings, moments = (
        problem.problem.second,
        indices(horizon.openings),
        horizon.moments.copy(),
    )
    moments[openings[whole.lower.base[openings] == whole.upper.base[openings]]] = (
        2 * len(horizon.periods) - 1
    )
    horizon = replace(horizon, moments=moments)
    if ordered_identity(horizon) != model:
        return None
    return staged(horizon, [step.moment for step in problem.steps])


def _trees(
    problem: PolicyGraph, then: PolicyGraph, trees: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    levels, names = [], problem.problem.sampler.names
    for number, (tree, step) in enumerate(zip(trees, problem.steps, strict=True)):
        columns = then.variable_columns(number).tolist()
        saved = dict(zip(columns, unpacked(tree["variables"], len(columns)).T, strict=True))
        parents, fixed = indices(tree["parents"]), problem.problem.second.lower.base
        variables = np.empty((len(parents), step.stage.variables))
        for place, column in enumerate(problem.variable_columns(number).tolist()):
            variables[:, place] = saved[column] if column in saved else fixed[column]
        levels.append(Level(parents, unpacked(tree["values"], len(step.reads)), variables))
    return [
        {
            **tree,
            "reads": [names[k] for k in step.reads],
            "nodes": nodes.tolist(),
            "names": [problem.column_names[k] for k in problem.variable_columns(number)],
            "variables": packed(level.variables),
        }
        for number, (tree, step, level, nodes) in enumerate(
            zip(trees, problem.steps, levels, nodes_of_tree(problem, levels), strict=True)
        )
    ]
