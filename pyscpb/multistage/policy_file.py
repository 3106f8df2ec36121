"""A policy as JSON data, in the user's units, and the check that it belongs to the model."""

from __future__ import annotations

import base64
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.checkpoints.file import digest
from pyscpb.checkpoints.fingerprint import Fingerprint
from pyscpb.common.arrays import Array, indices
from pyscpb.errors import DataError, ModelError
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.policy import Level, Policy
from pyscpb.multistage.staged import Staged
from pyscpb.saa.cut_pool import NO_GROUP, CutPool


def identity(problem: Staged) -> str:
    """Return a digest of the model and its timing.

    The laws are left out, so that they may change.
    """
    own = problem.problem
    names = [variable.name for variable in own.second_labels.variables]
    model = Fingerprint.of(replace(own, sampler=replace(own.sampler, sources=(), names=())))
    return digest([model.digest, names, own.sampler.names, problem.horizon.moments.tolist()])


def _variable_units(problem: Staged, number: int) -> Array:
    piece = problem.steps[number].piece
    return problem.units[
        np.append(piece.columns, piece.state_columns[piece.states >= len(piece.columns)])
    ]


def policy_data(problem: Staged, policy: Policy) -> dict[str, Any]:
    """A cut is its slopes and then its limit: `slopes @ states - θ <= limit`, with θ a cost."""
    stages = []
    for number, step in enumerate(problem.steps):
        columns = problem.incoming(number)
        units = np.append(1 / problem.units[columns], 1.0)
        stage: dict[str, Any] = {
            "moment": step.moment,
            "states": [problem.column_names[k] for k in columns],
        }
        stage["nodes"] = [
            {
                "cuts": packed(_table(each.optimality) * units * problem.objective_unit),
                "feasibility_cuts": packed(_table(each.feasibility) * units),
            }
            for each in (policy.futures[number] if policy.futures else ())
        ]
        if policy.tree:
            level = policy.tree[number]
            stage["tree"] = {
                "parents": level.parents.tolist(),
                "values": packed(level.values),
                "variables": packed(level.variables * _variable_units(problem, number)),
            }
        stages.append(stage)
    return {"model": identity(problem), "reach": policy.reach, "stages": stages}


def _table(cuts: CutPool) -> Array:
    return np.column_stack([cuts.slopes, cuts.limits])


def policy_from(problem: Staged, data: dict[str, Any]) -> Policy:
    if not data:
        raise ModelError("This result holds no policy. Pass one that a MultistageProgram returned.")
    if data.get("model") != identity(problem):
        raise ModelError(
            "This policy belongs to another model: the variables, the rows, their numbers or their "
            "periods differ. Build the model and declare its laws as when it was solved, "
            "or solve this one."
        )
    try:
        stages = data["stages"]
        if not _has_same_stages(problem, stages):
            raise ModelError(
                "This policy was solved for laws that reveal other values, or for chains "
                "with other "
                "states. Solve the program again."
            )
        futures = [
            [_future(problem, k, node) for node in stage["nodes"]] for k, stage in enumerate(stages)
        ]
        levels = [
            _level(problem, k, stage["tree"])
            for k, stage in enumerate(stages)
            if "tree" in stages[0]
        ]
        reach = float(data["reach"])
        return Policy([*futures, [CostToGo.unknown(0)]] if futures[0] else [], reach, levels)
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The policy in this result is damaged: {error!r:.200}. Save it again."
        ) from error


def _has_same_stages(problem: Staged, stages: list[dict[str, Any]]) -> bool:
    return len(stages) == len(problem.steps) and all(
        stage["moment"] == step.moment
        and stage["states"] == [problem.column_names[k] for k in problem.incoming(number)]
        and len(stage["nodes"]) == step.branching.nodes * bool(stages[0]["nodes"])
        for number, (stage, step) in enumerate(zip(stages, problem.steps, strict=True))
    )


def _future(problem: Staged, number: int, node: dict[str, Any]) -> CostToGo:
    units = np.append(problem.units[problem.incoming(number)], 1.0)

    def pool(rows: Any, factor: float, group: int) -> CutPool:
        table = unpacked(rows, len(units)) * units * factor
        return CutPool(table[:, :-1], table[:, -1], np.full(len(table), group))

    feasibility = pool(node["feasibility_cuts"], 1.0, NO_GROUP)
    reasons = ("a later stage could become infeasible",) * len(feasibility)
    return CostToGo.of(pool(node["cuts"], 1 / problem.objective_unit, 0), feasibility, reasons)


def _level(problem: Staged, number: int, data: dict[str, Any]) -> Level:
    parents, units = indices(data["parents"]), _variable_units(problem, number)
    values = unpacked(data["values"], len(problem.steps[number].reads))
    variables = unpacked(data["variables"], len(units)) / units
    if not len(parents) == len(values) == len(variables):
        raise ValueError("the tree's tables differ in length")
    return Level(parents, values, variables)


def packed(table: Array) -> dict[str, Any]:
    """A long horizon's cuts hold millions of numbers, which text would make thrice as long."""
    return {"rows": len(table), "base64": base64.b64encode(table.astype("<f8").tobytes()).decode()}


def unpacked(data: dict[str, Any], width: int) -> Array:
    numbers = np.frombuffer(base64.b64decode(data["base64"], validate=True), "<f8")
    if not np.isfinite(numbers).all():
        raise ValueError("a number is not finite")
    return numbers.astype(float).reshape(data["rows"], width)
