"""Brazil's history as a case of Novomodelo, the SDDP solver of ONS, CCEE and EPE.

Each region is a bus with one reservoir, whose turbines make 1 MW of 1 m³/s. Every month has 30
days, so that one annual rate discounts all alike. The depth of a bus's deficit cannot follow its
demand, so all tiers but the dearest are thermal plants with monthly bounds.
"""

import json
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import novomodelo
import numpy as np
import pandas as pd

from tests.multistage.brazil import DISCOUNT, PUBLISHED_JANUARY, REGIONS, SPILL_COST, data

_START, _DAYS, _YEAR = date(2001, 1, 1), 30, 365.25
_HOURS = 24 * _DAYS  # its prices are for an hour, and ours for a month
_VOLUME = 3600 * _HOURS / 1e6  # the hm³ in a month of 1 m³/s
_BUSES = range(5)
# It makes many rows soft. Water is never worth more than a deficit, so at this price they hold.
_PENALTY = 1e4
_VIOLATIONS = (
    "evaporation_violation",
    "filling_target_violation",
    "fpha_violation",
    "generation_violation_below",
    "outflow_violation_above",
    "outflow_violation_below",
    "storage_violation_below",
    "turbined_violation_below",
    "water_withdrawal_violation",
)
# Its two ways to select cuts. They are level after 200 paths, and each is faster than none.
SELECTIONS = {
    "level1": {"method": "level1"},
    "dynamic": {"method": "dynamic", "seed_window": 1, "max_added_per_round": 5},
}


def lower_bounds(stages, selection, threads, seconds, iterations=10_000):
    """Return the time and the lower bound after each iteration.

    An iteration has one path for each thread. The time includes its reading of the case, but not
    the writing of the case or of the results.
    """
    history = []

    def note(iteration):
        history.append((time.perf_counter() - began, iteration["lower_bound"] / _HOURS))

    with tempfile.TemporaryDirectory() as name:
        files = _system(stages) | _months(stages) | _inflows(stages)
        files["config.json"] = _config(selection, threads, seconds, iterations)
        _write(Path(name), files)
        began = time.perf_counter()
        novomodelo.Study(name, Path(name) / "output", threads).train(note)
    return history


def _write(folder, files):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(exist_ok=True)
        if isinstance(content, pd.DataFrame):
            kinds = {"id": np.int32, "index": np.uint32}
            types = {column: kinds.get(column.split("_")[-1], float) for column in content}
            content.astype(types).to_parquet(path, index=False)
        else:
            path.write_text(json.dumps(content))


def _config(selection, paths, seconds, iterations):
    """The scale of the costs, the pricing and the few paths did best in short trials."""
    return {
        "modeling": {"inflow_non_negativity": {"method": "none"}, "cost_scale_factor": 1e4},
        "training": {
            "selection": {"method": "sampled", "forward_passes": paths},
            "cut_selection": {"selection": SELECTIONS[selection]},
            "solver": {"backward": {"price": "row", "presolve": "off"}},
            "scenario_source": {"openings": {"source": "file"}},
            "stopping_rules": [
                {"type": "time_limit", "seconds": seconds},
                {"type": "iteration_limit", "limit": iterations},
            ],
        },
    }


def _numbered(kind, entities):
    return [
        {"id": k, "name": f"{kind} {k}", "operational_start_date": str(_START), **entity}
        for k, entity in enumerate(entities)
    ]


def _system(stages):
    d = data()
    tiers = [(r, price, depth) for r in REGIONS for price, depth in d.deficit[:-1]]
    plants = [(r, 0.0, depth * d.demand[:, r].max(), price) for r, price, depth in tiers] + d.plants
    thermals = [
        {"bus_id": r, "cost_per_mwh": price, "generation": {"min_mw": low, "max_mw": high}}
        for r, low, high, price in plants
    ]
    depths = [
        (k, t, depth * d.demand[t % 12, r])
        for k, (r, _, depth) in enumerate(tiers)
        for t in range(stages)
    ]
    lines = [
        {
            "source_bus_id": a,
            "target_bus_id": b,
            "capacity": {"direct_mw": int(d.exchange[a, b]), "reverse_mw": int(d.exchange[b, a])},
            "exchange_cost": d.exchange_cost[a, b],  # the same in both directions
        }
        for a, b in np.argwhere(np.triu(d.exchange + d.exchange.T)).tolist()
    ]
    constant = {"start_stage_id": 0, "model": "constant_productivity", "productivity_mw_per_m3s": 1}
    return {
        "system/buses.json": {"buses": _numbered("bus", [{} for _ in _BUSES])},
        "system/lines.json": {"lines": _numbered("line", lines)},
        "system/thermals.json": {"thermals": _numbered("thermal", thermals)},
        "system/hydros.json": {"hydros": _numbered("hydro", map(_hydro, REGIONS))},
        "system/hydro_production_models.json": {
            "production_models": [
                {"hydro_id": r, "selection_mode": "stage_ranges", "stage_ranges": [constant]}
                for r in REGIONS
            ]
        },
        "constraints/thermal_bounds.parquet": pd.DataFrame(
            depths, columns=["thermal_id", "stage_id", "max_generation_mw"]
        ),
        "boundary_conditions.json": {
            "hydros": [{"hydro_id": r, "storage_hm3": _VOLUME * d.stored[r]} for r in REGIONS]
        },
        "penalties.json": _penalties(),
    }


def _hydro(r):
    d = data()
    limits = {
        "min_turbined_m3s": 0,
        "max_turbined_m3s": d.turbines[r],
        "min_generation_mw": 0,
        "max_generation_mw": d.turbines[r],
    }
    return {
        "reservoir": {"min_storage_hm3": 0, "max_storage_hm3": _VOLUME * d.capacity[r]},
        "outflow": {"min_outflow_m3s": 0},
        "generation": {"model": "constant_productivity", **limits},
        "unit_groups": [{"id": 0, "name": "turbines", "bus_id": r, **limits}],
    }


def _penalties():
    """The dearest tier needs no depth, since the four together cover the whole demand."""
    dearest = {"depth_mw": None, "cost": data().deficit[-1, 0]}
    return {
        "bus": {"deficit_segments": [dearest], "excess_cost": _PENALTY},
        "hydro": {
            "spillage_cost": SPILL_COST,
            "turbined_cost": 0,
            "diversion_cost": 0,
            **{f"{name}_cost": _PENALTY for name in _VIOLATIONS},
        },
        "line": {"exchange_cost": _PENALTY},  # each line has its own
        "non_controllable_source": {"curtailment_cost": 0},
    }


def _months(stages):
    d = data()
    months = [
        {
            "id": t,
            "start_date": str(_START + timedelta(_DAYS * t)),
            "end_date": str(_START + timedelta(_DAYS * (t + 1))),
            "blocks": [{"id": 0, "name": "month", "hours": _HOURS}],
            "num_openings": len(_openings(t)),
        }
        for t in range(stages)
    ]
    graph = {"type": "finite_horizon", "annual_discount_rate": DISCOUNT ** (-_YEAR / _DAYS) - 1}
    loads = [
        (r, t, d.demand[t % 12, r] if r in REGIONS else 0, 0) for r in _BUSES for t in range(stages)
    ]
    return {
        "stages.json": {"policy_graph": graph, "stages": months},
        "scenarios/load_seasonal_stats.parquet": pd.DataFrame(
            loads, columns=["bus_id", "stage_id", "mean_mw", "std_mw"]
        ),
    }


def _openings(t):
    return data().history[:, t % 12] if t else np.array([PUBLISHED_JANUARY])


def _inflows(stages):
    """It takes an opening as standard deviations from the mean."""
    moments, noise = [], []
    for t in range(stages):
        for r, inflows in enumerate(_openings(t).T):
            mean, deviation = inflows.mean(), inflows.std()
            moments.append((r, t, mean, deviation))
            noise += [(t, k, r, z) for k, z in enumerate((inflows - mean) / (deviation or 1))]
    return {
        "scenarios/inflow_seasonal_stats.parquet": pd.DataFrame(
            moments, columns=["hydro_id", "stage_id", "mean_m3s", "std_m3s"]
        ),
        "scenarios/noise_openings.parquet": pd.DataFrame(
            noise, columns=["stage_id", "opening_index", "entity_index", "value"]
        ),
    }
