"""Limits on listed scenarios, against extensive forms in plain Pyomo and published values."""

import itertools
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from tests.programs import tuned
from tests.twostage.service_levels.stocks import shop

BY_CUTS = {"fallback_extensive_form": 0, "fallback_integer_form": 0}


def case(seed):
    """Two products share an emergency supply, whose price differs by scenario and often ties."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 9))
    table = np.column_stack([rng.integers(5, 40, (count, 2)), rng.choice([2, 2, 3, 6], count)])
    kinds = rng.permutation(["mean", "cvar", "chance", "apart"])[: rng.integers(1, 3)].tolist()
    return (
        table,
        rng.dirichlet(np.full(count, 3)),
        list(kinds),
        bool(seed % 3 == 0),
        rng.uniform(0.5, 3),
    )


def second_stage(block, stock, demand, price):
    block.bought, block.short = pyo.Var([0, 1], bounds=(0, None)), pyo.Var([0, 1], bounds=(0, 50))
    block.supply = pyo.Constraint(expr=block.bought[0] + block.bought[1] <= 12)
    block.served = pyo.Constraint(
        [0, 1], rule=lambda b, p: stock[p] + b.bought[p] + b.short[p] >= demand[p]
    )
    return price * (block.bought[0] + block.bought[1]) + 0.1 * block.short[0]


def first_stage(is_whole):
    m = pyo.ConcreteModel()
    m.stock = pyo.Var([0, 1], bounds=(0, 60), within=pyo.Integers if is_whole else pyo.Reals)
    return m, 1.1 * m.stock[0] + 1.7 * m.stock[1]


def program_of(table, weights, kinds, is_whole, limit):
    m, cost = first_stage(is_whole)
    m.random = pyo.Param(range(3), mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=cost + second_stage(m, m.stock, m.random, m.random[2]))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.random, pyscpb.Empirical(table, weights))
    if "mean" in kinds:
        m.fill = pyo.Constraint(
            expr=m.short[0] + m.short[1] <= 0.05 * limit * (m.random[0] + m.random[1])
        )
        program.expectation_constraint(m.fill)
    if "cvar" in kinds:
        m.tail = pyo.Constraint([0, 1], rule=lambda m, p: m.short[p] <= 3 * limit)
        program.cvar_constraint(m.tail, 0.6)
    for kind in {"chance", "apart"} & set(kinds):
        m.add_component(kind, rows := pyo.Constraint([0, 1], rule=lambda m, p: m.short[p] <= limit))
        program.chance_constraint(rows, 0.7 if kind == "chance" else 0.8, joint=kind == "chance")
    return program


def optimum_of(table, weights, kinds, is_whole, limit):
    m, cost = first_stage(is_whole)
    each = range(len(table))
    m.s, m.rows = pyo.Block(each), pyo.ConstraintList()
    costs = [second_stage(m.s[s], m.stock, table[s].tolist(), float(table[s, 2])) for s in each]
    m.cost = pyo.Objective(expr=cost + sum(weights[s] * costs[s] for s in each))
    m.threshold, m.excess = pyo.Var([0, 1]), pyo.Var(each, [0, 1], bounds=(0, None))
    m.fails = pyo.Var(each, range(3), within=pyo.Binary)
    if "mean" in kinds:
        short = sum(weights[s] * sum(m.s[s].short.values()) for s in each)
        m.rows.add(short <= 0.05 * limit * weights @ table[:, :2].sum(axis=1))
    for p in (0, 1) * ("cvar" in kinds):
        m.rows.add(
            m.threshold[p] + sum(weights[s] * m.excess[s, p] for s in each) / 0.4 <= 3 * limit
        )
        for s in each:
            m.rows.add(m.excess[s, p] >= m.s[s].short[p] - m.threshold[p])
    for p, (kind, allowed) in itertools.product((0, 1), {"chance": 0.3, "apart": 0.2}.items()):
        if kind in kinds:
            k = 2 if kind == "chance" else p
            m.rows.add(sum(weights[s] * m.fails[s, k] for s in each) <= allowed)
            for s in each:
                m.rows.add(m.s[s].short[p] <= limit + 50 * m.fails[s, k])
    pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 0})
    return pyo.value(m.cost)


@pytest.mark.parametrize("seed", range(40))
def test_small_problems_are_solved_exactly(seed):
    program, best = program_of(*case(seed)), optimum_of(*case(seed))
    result = program.solve()
    assert result.status == "optimal"
    assert result.objective.mean == pytest.approx(best, rel=1e-6)
    assert program.evaluate(result).mean == pytest.approx(best, rel=1e-6)
    assert program.evaluate(result.decision).mean == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_decomposition_keeps_the_limits_and_its_bound(seed):
    best, has_chances = optimum_of(*case(seed)), {"chance", "apart"} & set(case(seed)[2])
    result = tuned(program_of(*case(seed)), **BY_CUTS).solve(gap=1e-4)
    assert -1e-6 * best <= result.objective.mean - best <= result.absolute_gap + 1e-6 * best
    assert has_chances or result.gap <= 1e-4
    for each in result.constraints.values():
        assert (each.estimate.mean - each.limit) * (1 if each.sense == "<=" else -1) <= 1e-6


def test_a_long_history_meets_its_quantile():
    demands = np.random.default_rng(0).gamma(9, 10, 2000)
    result = shop(demand=pyscpb.Empirical(demands)).asking("chance", "none_short").solve()
    assert result.decision["stock[1]"] == pytest.approx(np.sort(demands)[1899])
    assert result.status == "optimal" and result.constraints[
        "none_short"
    ].estimate.mean == pytest.approx(0.95)


def test_a_mean_return_under_pure_cvar():
    gains = np.random.default_rng(1).normal([0.01, 0.05, 0.09], [0.02, 0.08, 0.2], (50, 3))
    m = pyo.ConcreteModel()
    m.gain, m.share = (
        pyo.Param(range(3), mutable=True, initialize=0),
        pyo.Var(range(3), bounds=(0, 1)),
    )
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.total = pyo.Expression(expr=sum(m.gain[k] * m.share[k] for k in range(3)))
    m.enough, m.objective = (
        pyo.Constraint(expr=m.total >= 0.04),
        pyo.Objective(expr=m.total, sense=pyo.maximize),
    )
    program = pyscpb.TwoStageProgram.from_model(m, [m.share])
    program.random(m.gain, pyscpb.Empirical(gains))
    program.expectation_constraint(m.enough)
    result = program.solve(risk=pyscpb.CVaR(0.9, mean_weight=0))
    grid = np.array([(a, b, 400 - a - b) for a in range(401) for b in range(401 - a)]) / 400
    totals = np.sort(grid[grid @ gains.mean(axis=0) >= 0.04] @ gains.T)
    assert 0 <= result.objective.mean - totals[:, :5].mean(axis=1).max() <= 5e-4
    assert result.risk.mean.mean == pytest.approx(0.04) and result.status == "optimal"
    assert program.evaluate(result).mean == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("core", "stoch", "without", "optimum"),
    [
        ("hv21", "hv21-cc", "", 0),
        ("hv21", "hv21-cc", "CC1", -250),
        ("hv21", "hv21-icc", "", -10 / 3),
        ("hv21", "hv21-icc", "ICC1", -20 / 3),
        ("dakota-cc", "dakota-cc", "", 974.5),
        ("dakota-icc", "dakota-icc", "", 1022),
    ],
)
def test_the_public_instances(smps, tmp_path, core, stoch, without, optimum):
    text = (smps / "chance" / f"{core}.cor").read_text()
    sense = "OBJSENSE\n    MAX\nROWS" if core.startswith("dakota") else "ROWS"
    (tmp_path / "p.cor").write_text(text.replace("\nROWS", f"\n{sense}"))
    shutil.copy(smps / "chance" / f"{core}.tim", tmp_path / "p.tim")
    lines = (smps / "chance" / f"{stoch}.sto").read_text().splitlines(keepends=True)
    (tmp_path / "p.sto").write_text("".join(line for line in lines if without not in line.split()))
    program = pyscpb.read_smps(tmp_path)
    program.write_smps(tmp_path / "again")
    for each in (program, pyscpb.read_smps(tmp_path / "again")):
        result = each.solve()
        assert result.status == "optimal"
        assert result.objective.mean == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("kinds", [["chance"], ["apart"], ["mean"], ["mean", "chance"]])
def test_written_files_give_the_same_optimum(tmp_path, kinds):
    table, weights, _, _, limit = case(5)
    program_of(table, weights, kinds, False, limit).write_smps(tmp_path)
    best = optimum_of(table, weights, kinds, False, limit)
    assert pyscpb.read_smps(tmp_path).solve().objective.mean == pytest.approx(best, rel=1e-6)


def test_a_cvar_limit_is_not_written(tmp_path):
    with pytest.raises(
        pyscpb.ModelError, match=r"tail\[0\] cannot be written: SMPS has no section"
    ):
        program_of(*case(5)[:2], ["cvar"], False, 1.0).write_smps(tmp_path)


def test_listed_scenarios_take_rows_by_name():
    def creator(demand):
        m = pyo.ConcreteModel()
        m.stock, m.short = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, None))
        m.served, m.none = (
            pyo.Constraint(expr=m.stock + m.short >= demand),
            pyo.Constraint(expr=m.short <= 0),
        )
        m.cost = pyo.Objective(expr=m.stock)
        return m

    program = pyscpb.TwoStageProgram.from_scenarios(creator, range(1, 11), ["stock"])
    program.chance_constraint("none", 0.8)
    assert program.solve().decision == {"stock": pytest.approx(8)}
    with pytest.raises(pyscpb.ModelError, match="nothing, which is not a row"):
        program.expectation_constraint("nothing")
