"""Decomposition by units, against extensive forms and closed forms."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyscpb
from models import hydro_thermal, product_mix
from pyscpb.multistage.training import Training
from pyscpb.multistage.units.structure import units_of
from tests.multistage.known import NEWSVENDORS_OPTIMUM, by_sddp, newsvendors
from tests.programs import tuned

ITEMS, PERIODS = range(5), range(3)


class Plant:
    """Items share a line, a floor on their output and a budget. Some have a lead time."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.values = rng.uniform(2, 12, (3, len(ITEMS) + 1))
        self.transition = rng.dirichlet(np.ones(3), 3 if seed % 2 else 1).repeat(
            1 if seed % 2 else 3, 0
        )
        self.costs, self.lead = rng.uniform(0.5, 2, (3, len(ITEMS))), rng.random(len(ITEMS)) < 0.4
        self.sign = rng.choice([1, -1])

    def write(self, make, held, lost, spare, xi):
        rows, cost = [], 0
        for t in PERIODS:
            for i in ITEMS:
                arrives = make(i, t) if not self.lead[i] else make(i, t - 1) if t else 4
                rows.append(
                    held(i, t) == (held(i, t - 1) if t else 1) + arrives + lost(i, t) - xi(i, t)
                )
                cost += self.costs[:, i] @ [make(i, t), held(i, t), 9 * lost(i, t)]
            rows.append(sum(make(i, t) for i in ITEMS) + spare(t) == 25 + xi(len(ITEMS), t))
            rows.append(sum((1 + i % 2) * make(i, t) for i in ITEMS) >= 30)
            cost -= 0.3 * spare(t)
        return rows, cost

    def program(self):
        m = pyo.ConcreteModel()
        m.T = pyo.Set(initialize=PERIODS)
        m.xi = pyo.Param(range(len(ITEMS) + 1), m.T, mutable=True, initialize=5)
        m.make, m.held, m.lost = (
            pyo.Var(ITEMS, m.T, within=pyo.NonNegativeReals) for _ in range(3)
        )
        m.spare = pyo.Var(m.T, within=pyo.NonNegativeReals)
        parts = (m.make, m.held, m.lost, m.spare, m.xi)
        rows, cost = self.write(*(lambda *index, own=each: own[index] for each in parts))
        m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k])
        m.cost = pyo.Objective(expr=self.sign * cost, sense=self.sign)
        program = pyscpb.MultistageProgram.from_model(m, time=m.T)
        program.random(m.xi, pyscpb.MarkovChain(self.values, self.transition, self.transition[0]))
        return by_sddp(program)

    def optimum(self):
        m, known, cost = pyo.ConcreteModel(), {}, 0
        m.x, m.rows = pyo.VarList(within=pyo.NonNegativeReals), pyo.ConstraintList()
        for path in itertools.product(range(3), repeat=len(PERIODS)):

            def variable(name, path=path):
                return lambda *index: known.setdefault(
                    (name, index, path[: index[-1] + 1]), m.x.add()
                )

            rows, total = self.write(
                *map(variable, "abcd"), lambda i, t, path=path: self.values[path[t], i]
            )
            cost += self.transition[[0, *path[:-1]], path].prod() * total
            for row in rows:
                m.rows.add(row)
        m.cost = pyo.Objective(expr=cost)
        pyo.SolverFactory("appsi_highs").solve(m)
        return pyo.value(m.cost)


def test_the_products_and_their_shared_rows_are_found():
    graph = product_mix.build(6, 3)._compile()
    units = units_of(graph)
    assert units.count == 6
    assert {graph.row_name(row).split("[")[0] for row in units.shared} == {"line", "warehouse"}
    assert units_of(hydro_thermal.build()._compile()) is None


@pytest.mark.parametrize("seed", range(6))
def test_the_units_bound_the_optimum_and_joint_cuts_reach_it(seed, monkeypatch):
    plant, bounds, begin = Plant(seed), [], Training.begin

    def watched(training, deadline):
        begin(training, deadline)
        assert training.decomposition is not None
        bounds.append(training.method.bound * training.method.graph.objective_unit)

    monkeypatch.setattr(Training, "begin", watched)
    optimum, result = plant.optimum(), plant.program().solve(gap=0)
    assert 0.8 * optimum < bounds[0] <= optimum * (1 + 1e-7)
    assert (result.objective.mean, result.details["bound"]) == approx(
        [plant.sign * optimum] * 2, rel=1e-6
    )


def test_units_that_never_compete_have_the_optimum_of_their_newsvendors():
    result = newsvendors().solve(gap=0.02)
    assert result.status == "gap_reached"
    assert 0.99 * NEWSVENDORS_OPTIMUM < result.details["bound"] <= NEWSVENDORS_OPTIMUM
    assert result.objective.high >= NEWSVENDORS_OPTIMUM


def test_a_stored_policy_decides_as_before_and_a_checkpoint_resumes(tmp_path):
    program, seen = newsvendors(room=620), {"demand": {(i, 1): 80 + 9 * i for i in range(6)}}
    result = program.solve(gap=0.2, checkpoint=tmp_path / "run.json")
    result.save(tmp_path / "policy.json")
    decided = program.decide(result, seen)
    assert sum(decided[f"order[{i},2]"] for i in range(6)) <= 620 + 1e-6
    assert newsvendors(room=620).decide(tmp_path / "policy.json", seen) == approx(decided)
    again = newsvendors(room=620).solve(gap=0.2, checkpoint=tmp_path / "run.json")
    assert again.status == "gap_reached" and again.decision == approx(result.decision)


def test_a_common_factor_and_two_shared_rows_do_better_than_by_plain_sddp():
    def solved(fewest_units):
        program = tuned(product_mix.build(8, 4, market=0.1), fewest_units=fewest_units)
        return program.solve(gap=None, max_samples=8000).objective

    assert solved(5).high < solved(99).low


def test_evaluate_has_the_control_variate():
    program = newsvendors()
    result = program.solve(gap=0.02)
    found, spread = (
        program.evaluate(result, 512),
        program.simulate(result, 512).groupby("path")["objective"].sum().std(),
    )
    assert found.low <= NEWSVENDORS_OPTIMUM * 1.003 and found.high >= NEWSVENDORS_OPTIMUM
    assert found.high - found.mean < 0.5 * 2 * spread / 512**0.5


def test_a_policy_of_format_version_2_opens_with_its_units():
    folder, seen = Path(__file__).with_name("policies"), {(i, 1): 80 + 9 * i for i in range(5)}
    decided = newsvendors(5, 520).decide(folder / "units_2.json", {"demand": seen})
    assert decided == approx(json.loads((folder / "units_2_decisions.json").read_text()))
