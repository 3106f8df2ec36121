"""The runs whose checkpoints are kept as fixtures, for each format version.

`python -m tests.runtime.checkpoints.stored_runs VERSION` writes those of a new version, and the
decision that each run returned. The fixtures of a released version are never written again.
"""

import json
import sys
from pathlib import Path

import pyomo.environ as pyo
import scipy.stats

import pyscpb
from tests.programs import UNIFORM, must_serve, newsvendor

FIXTURES = Path(__file__).with_name("fixtures")


def mixed_units():
    """Tonnes beside grams, and an integer, so that each variable is scaled in its own way."""
    model = pyo.ConcreteModel()
    model.need = pyo.Param(["ore", "gold"], mutable=True, initialize=1)
    model.stock = pyo.Var(["ore", "gold"], within=pyo.NonNegativeReals)
    model.trucks = pyo.Var(within=pyo.NonNegativeIntegers)
    model.short = pyo.Var(["ore", "gold"], within=pyo.NonNegativeReals)
    model.hauled = pyo.Constraint(expr=model.stock["ore"] <= 20_000 * model.trucks)
    model.cover = pyo.Constraint(
        ["ore", "gold"], rule=lambda m, k: m.stock[k] + m.short[k] >= m.need[k]
    )
    prices = {"ore": 0.002, "gold": 4000}
    buying = sum(price * (model.stock[k] + 3 * model.short[k]) for k, price in prices.items())
    model.cost = pyo.Objective(expr=5 * model.trucks + buying)
    program = pyscpb.TwoStageProgram.from_model(model, [model.stock, model.trucks])
    program.random(model.need["ore"], scipy.stats.uniform(50_000, 100_000))
    program.random(model.need["gold"], scipy.stats.uniform(0.02, 0.05))
    return program


RUNS = {
    "plain": (lambda: newsvendor().program, {}),
    "units": (mixed_units, {"gap": 0.01}),
    "risk": (lambda: newsvendor().program, {"gap": 0.01, "risk": pyscpb.CVaR(0.8)}),
    "paper": (lambda: newsvendor().program, {"method": "rsa", "gap": 0.1, "max_samples": 300}),
    "exact": (lambda: newsvendor(scipy.stats.randint(50, 150)).program, {}),
    "cuts": (lambda: must_serve(UNIFORM).program, {}),
}


def main(version):
    decisions = {}
    for name, (build, settings) in RUNS.items():
        path = FIXTURES / f"version_{version}_{name}.checkpoint"
        path.unlink(missing_ok=True)
        decisions[name] = build().solve(**settings, checkpoint=path).decision
    (FIXTURES / f"version_{version}.json").write_text(json.dumps(decisions, indent=1) + "\n")


if __name__ == "__main__":
    main(int(sys.argv[1]))
