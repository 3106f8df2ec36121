"""A policy as JSON data, in the user's units."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.cuts import NO_GROUP, CutPool
from pyscpb.core.errors import DataError, ModelError, listed
from pyscpb.core.records import packed, unpacked
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.policy import Level, MultistagePolicy
from pyscpb.multistage.storage.identity import identity
from pyscpb.multistage.storage.lattice import (
    is_same_lattice,
    lattice_data,
    matched_regimes,
    regimes_of_tree,
)
from pyscpb.multistage.storage.version_1 import upgraded
from pyscpb.multistage.units.cuts import UnitCuts

# Version 1 has no `format_version`. It knows random values and a chain's states by their order.
# Version 2 is version 3 without "grid", "points" and "training".
FORMAT_VERSION = 3


def policy_data(
    graph: PolicyGraph, policy: MultistagePolicy, with_points: bool = True
) -> dict[str, Any]:
    """Return a policy as JSON data, in the user's units.

    A cut is stored as its slopes and then its limit: `slopes @ states - θ <= limit`, with θ a cost.
    Of the keys, "moment" is a decision epoch, "nodes" are regimes, and "reach" is the artificial
    state bound. A row of the cuts of "units" has the slopes, and then each unit's height at 0.
    With a "grid", each regime of the chains has one of "nodes" for each cell. The "points" are
    states at which the cuts were made.
    """
    stages, lattice = [], lattice_data(graph)
    tree_regimes = regimes_of_tree(graph, policy.tree)
    for number, node in enumerate(graph.nodes):
        columns = graph.incoming(number)
        units = np.append(1 / graph.units[columns], 1.0)
        stage: dict[str, Any] = {
            "moment": node.epoch,
            "states": [graph.column_names[k] for k in columns],
            "branches": lattice[number],
        }
        stage["nodes"] = [
            {
                "cuts": packed(_table(each.optimality) * units * graph.objective_unit),
                "feasibility_cuts": packed(_table(each.feasibility) * units),
                **({"points": packed(each.active_points() / units[:-1])} if with_points else {}),
                **_unit_cuts_data(each.units, units[:-1], graph.objective_unit),
            }
            for each in (policy.costs_to_go[number] if policy.costs_to_go else ())
        ]
        if policy.tree:
            level = policy.tree[number]
            stage["tree"] = {
                "parents": level.parents.tolist(),
                "reads": [graph.problem.sampler.names[k] for k in node.reads],
                "values": packed(level.values),
                "nodes": tree_regimes[number].tolist(),
                "names": [graph.column_names[k] for k in graph.variable_columns(number)],
                "variables": packed(level.variables * graph.variable_units(number)),
            }
        stages.append(stage)
    return {
        "format_version": FORMAT_VERSION,
        "model": identity(graph),
        "reach": policy.state_bound,
        "training": {"fineness": policy.fineness, "planes": policy.planes},
        "stages": stages,
        **({} if policy.grid is None else {"grid": _grid_data(graph, policy.grid)}),
    }


def _grid_data(graph: PolicyGraph, grid: Grid) -> dict[str, Any]:
    return {
        "series": [graph.memory.names[k] for k in grid.series],
        "centres": [packed(each) for each in grid.centres],
        "units": packed(np.array(grid.units)),
        "far_ends": grid.is_sure,
    }


def _grid(graph: PolicyGraph, data: dict[str, Any]) -> Grid:
    names = graph.memory.names
    if missing := [name for name in data["series"] if name not in names]:
        raise ModelError(
            f"This policy follows the Autoregressive of {listed(missing)}, and the program has "
            "none there. Declare one, or pass paths by scenarios= to the program as it was solved."
        )
    series = indices([names.index(name) for name in data["series"]])
    centres = [unpacked(each, len(series)) for each in data["centres"]]
    if len(centres) != len(graph.nodes) or not all(map(len, centres)):
        raise ValueError("a stage has no cells")
    return Grid(series, centres, list(unpacked(data["units"], len(series))), bool(data["far_ends"]))


def _unit_cuts_data(cuts: UnitCuts | None, per_state: Array, per_cost: float) -> dict[str, Any]:
    if cuts is None:
        return {}
    table = np.column_stack([cuts.slopes * per_state, cuts.heights]) * per_cost
    return {"units": {"count": cuts.count, "of_states": cuts.owner.tolist(), "cuts": packed(table)}}


def _table(cuts: CutPool) -> Array:
    return np.column_stack([cuts.slopes, cuts.limits])


def epochs_of(data: dict[str, Any]) -> list[int]:
    """Return the decision epochs at which a saved policy's stages begin.

    Damaged data gives none, and `policy_from` reports the damage.
    """
    with suppress(LookupError, TypeError, ValueError):
        return [int(stage["moment"]) for stage in data["stages"]]
    return []


def has_same_stages(graph: PolicyGraph, data: dict[str, Any]) -> bool:
    """Tell whether a saved policy has the graph's stages and states."""
    with suppress(LookupError, TypeError, ValueError):
        return _has_same_stages(graph, data["stages"])
    return False


def policy_from(
    graph: PolicyGraph, data: dict[str, Any], as_guide: bool = False
) -> MultistagePolicy:
    """Read a saved policy for this graph, whose distributions may have changed since.

    If it is to serve only `as_guide`, the numbers and the periods' labels may have changed too.
    """
    if not data:
        raise ModelError("This result holds no policy. Pass one that a MultistageProgram returned.")
    try:
        version = data.get("format_version", 1)
        if version > FORMAT_VERSION:
            raise DataError(
                f"This policy has format version {version}, and this pyscpb reads up to "
                f"{FORMAT_VERSION}. Upgrade pyscpb."
            )
        if version == 1:
            data = upgraded(graph, data)
        if as_guide:
            if not has_same_stages(graph, data := _renamed(graph, data)):
                raise ModelError(
                    "start is a policy for other periods or states. Numbers and distributions may "
                    "have changed, but not those. Leave start out."
                )
        elif data["model"] != identity(graph):
            raise ModelError(
                "This policy belongs to another model: the variables, the rows, their numbers or "
                "their periods differ. Build the model as it was when it was solved, with any "
                "initial_state() and repeat(), or solve this one, with start=result. If only an "
                "opening state is to differ, declare it by initial_state() before the solve."
            )
        grid = _grid(graph, data["grid"]) if "grid" in data else None
        found = _policy(graph, data["stages"], float(data["reach"]), grid)
        sizes = data.get("training", {"fineness": 1, "planes": 0})
        return replace(found, fineness=int(sizes["fineness"]), planes=int(sizes["planes"]))
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The policy in this result is damaged: {error!r:.200}. Save it again."
        ) from error


def _renamed(graph: PolicyGraph, data: dict[str, Any]) -> dict[str, Any]:
    """Return a policy's cuts alone. States of other names are taken in their order."""
    stages = [{k: v for k, v in stage.items() if k != "tree"} for stage in data["stages"]]
    for number, stage in enumerate(stages[: len(graph.nodes)]):
        names = [graph.column_names[k] for k in graph.incoming(number)]
        if len(names) == len(stage["states"]) and set(names) != set(stage["states"]):
            stage["states"] = names
    gridded = np.compress(~graph.memory.is_state, graph.memory.names).tolist()
    if "grid" in data and len(gridded) == len(data["grid"]["series"]):
        data = {**data, "grid": {**data["grid"], "series": gridded}}
    return {**data, "stages": stages}


def _policy(
    graph: PolicyGraph, stages: list[dict[str, Any]], state_bound: float, grid: Grid | None
) -> MultistagePolicy:
    if not _has_same_stages(graph, stages):
        raise ModelError(
            "This policy has other stages or states. Its distributions revealed their values in "
            "other periods or had other autoregressions, or its rows over many periods had other "
            "names. Solve again, or pass paths by scenarios= to the program that was solved."
        )
    lattices = lattice_data(graph), [stage["branches"] for stage in stages]
    saved_regimes, is_same = matched_regimes(graph, *lattices), is_same_lattice(*lattices)
    costs_to_go = []
    if stages[0]["nodes"]:
        before = [indices([0]), *saved_regimes[:-1]]
        for number, centres in enumerate(grid.centres[:-1] if grid else (), 1):
            before[number] = (
                before[number][:, None] * len(centres) + np.arange(len(centres))
            ).ravel()
        for number, (stage, regimes) in enumerate(zip(stages, before, strict=True)):
            order = _places(graph, graph.incoming(number), stage["states"])
            own = [_cost_to_go(graph, number, regime, order) for regime in stage["nodes"]]
            costs_to_go.append([own[regime] for regime in regimes])
        costs_to_go.append([CostToGo.unknown(0)])
    levels = [
        _level(graph, number, stage["tree"], saved_regimes[number], is_same)
        for number, stage in enumerate(stages)
        if "tree" in stages[0]
    ]
    if levels and graph.first and not np.allclose(levels[0].variables, graph.opening, 1e-12, 0):
        levels = []  # its decisions were for other opening states
    return MultistagePolicy(costs_to_go, state_bound, levels, grid)


def _has_same_stages(graph: PolicyGraph, stages: list[dict[str, Any]]) -> bool:
    return len(stages) == len(graph.nodes) and all(
        stage["moment"] == node.epoch
        and sorted(stage["states"]) == sorted(graph.column_names[k] for k in graph.incoming(number))
        for number, (stage, node) in enumerate(zip(stages, graph.nodes, strict=True))
    )


def _places(graph: PolicyGraph, columns: Array, saved: list[str]) -> list[int]:
    """Return the place of each of these columns among the saved names."""
    names = [graph.column_names[k] for k in columns]
    places = {name: place for place, name in enumerate(saved)}
    return list(range(len(names))) if names == saved else [places[name] for name in names]


def _cost_to_go(
    graph: PolicyGraph, number: int, regime: dict[str, Any], order: list[int]
) -> CostToGo:
    units = np.append(graph.units[graph.incoming(number)], 1.0)

    def pool(rows: Any, factor: float, group: int) -> CutPool:
        table = unpacked(rows, len(units))[:, [*order, -1]] * units * factor
        return CutPool(table[:, :-1], table[:, -1], np.full(len(table), group))

    feasibility = pool(regime["feasibility_cuts"], 1.0, NO_GROUP)
    reasons = ("a later stage could become infeasible",) * len(feasibility)
    found = CostToGo.of(pool(regime["cuts"], 1 / graph.objective_unit, 0), feasibility, reasons)
    if "points" in regime:
        points = unpacked(regime["points"], len(order))[:, order] / units[:-1]
        found = replace(found, made_at=points)
    if (stored := regime.get("units")) is None:
        return found
    table = unpacked(stored["cuts"], len(order) + stored["count"]) / graph.objective_unit
    owner, heights = indices(stored["of_states"])[order], table[:, len(order) :]
    if not len(table) or not np.isin(owner, np.arange(heights.shape[1])).all():
        raise ValueError("a state belongs to no unit with cuts")
    return replace(found, units=UnitCuts(owner, table[:, order] * units[:-1], heights))


def _level(
    graph: PolicyGraph,
    number: int,
    data: dict[str, Any],
    saved_regimes: Array,
    has_same_lattice: bool,
) -> Level:
    units = graph.variable_units(number)
    parents, values = indices(data["parents"]), unpacked(data["values"], len(data["reads"]))
    order = _places(graph, graph.variable_columns(number), data["names"])
    variables = unpacked(data["variables"], len(units))[:, order] / units
    if not len(parents) == len(values) == len(variables):
        raise ValueError("the tree's tables differ in length")
    names, reads = graph.problem.sampler.names, graph.nodes[number].reads
    if has_same_lattice and data["reads"] == [names[k] for k in reads]:
        return Level(parents, values, variables)
    # The numbers of a chain's states may have changed, so the regime takes their place.
    saved = {name: place for place, name in enumerate(data["reads"])}
    shared = [
        k for k, value in enumerate(reads) if names[value] in saved and not graph.is_label[value]
    ]
    values = np.column_stack([values[:, [saved[names[reads[k]]] for k in shared]], data["nodes"]])
    return Level(parents, values, variables, partial(_translated, shared, saved_regimes))


def _translated(shared: list[int], saved_regimes: Array, values: Array, regimes: Array) -> Array:
    return np.column_stack([values[:, shared], saved_regimes[regimes]])
