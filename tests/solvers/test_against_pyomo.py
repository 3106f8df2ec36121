"""`program.recourse` against Pyomo's own solve of the same scenario."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyscpb.core.errors import InfeasibleError, UnboundedError
from tests.differential.recipes import Recipe, least

STEP = 1e-3


def reference(recipe, point, values):
    model = pyo.ConcreteModel()
    value, solver = least(model, recipe.write_scenario(model, point, values))
    if not math.isfinite(value):
        return value, []
    duals = solver.get_duals()
    return value, [duals[row] for row in model.row.values()]


@pytest.mark.parametrize("seed", range(40))
def test_values_duals_and_subgradients(seed):
    recipe, rng = Recipe(seed, plain=True), np.random.default_rng(seed)
    # Away from whole numbers the duals are unique.
    point = (recipe.point + rng.uniform(-0.3, 0.3, len(recipe.point))).tolist()
    values = rng.uniform(-0.5, 0.5, 3).tolist()
    scenario = {f"xi[{k}]": value for k, value in enumerate(values)}
    program, factor = recipe.program(), recipe.sign * recipe.unit
    value, duals = reference(recipe, point, values)
    if not math.isfinite(value):
        with pytest.raises(InfeasibleError if value > 0 else UnboundedError):
            program.recourse(recipe.decision(point), scenario)
        return
    found = program.recourse(recipe.decision(point), scenario)
    assert found.value / factor == approx(value, rel=1e-7, abs=1e-7)

    slope = np.array(list(found.subgradient.values())) / factor / recipe.first.units
    for length in (STEP, 1.0):
        step = length * rng.normal(size=len(point))
        moved = reference(recipe, (point + step).tolist(), values)[0]
        assert moved >= value + slope @ step - 1e-7 * (1 + abs(value))

    for i, row in enumerate(recipe.second.rows):
        ours = found.duals[f"y.row[{i}]"] * row.unit / factor
        assert abs(ours) == approx(abs(duals[i]), rel=1e-6, abs=1e-6)
        if row.form == "range" or not (row.crossed or row.form == "=="):
            assert ours == approx(duals[i], rel=1e-6, abs=1e-6)
