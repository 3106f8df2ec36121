"""`MultistageProgram.from_scenarios`, against mpi-sppy's extensive form."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils
from pytest import approx

import pyscpb
from tests.readers.pyomo.creators import depot, farmer, their_optimum

from_scenarios = pyscpb.MultistageProgram.from_scenarios


def names(count):
    return [f"scen{number}" for number in range(count)]


def depots(factors=(3, 2), **keywords):
    """The program, and the optimum of mpi-sppy's extensive form."""
    keywords["branching_factors"], listed = factors, names(np.prod(factors))
    optimum = their_optimum(depot, listed, keywords)
    return from_scenarios(depot, listed, creator_kwargs=keywords), optimum


@pytest.mark.parametrize(
    ("factors", "keywords"),
    [
        ((3, 2), {}),
        ((2, 1, 3), {}),
        ((1, 4), {}),
        ((3, 3, 2), {"setup": 40}),
        ((3, 2), {"impossible": [1]}),
        ((3, 2, 2), {"impossible": [4, 5, 6, 7], "holding": 2}),
    ],
)
def test_the_optimum_is_that_of_mpi_sppy(factors, keywords):
    program, optimum = depots(factors, **keywords)
    result = program.solve(gap=0)
    assert result.status == "optimal" and result.objective.mean == approx(optimum)
    assert program.evaluate(result).mean == approx(optimum)
    if "setup" not in keywords:
        assert program.solve("sddp", gap=1e-7).objective.mean == approx(optimum)


def test_two_stages_are_a_tree_too():
    assert from_scenarios(farmer, names(3)).solve().objective.mean == approx(-108_390)


def irregular(name, seed):
    """A scenario of a random tree, whose branches differ in length, rows, bounds and lists."""
    path = [int(digit) for digit in name[1:]]
    common, own = np.random.default_rng(seed), np.random.default_rng([seed, 9, len(path), *path])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(path) + 1), range(3), bounds=(0, 9))
    m.short = pyo.Var(range(len(path) + 1), bounds=(0, None))
    m.rows, m._mpisppy_node_list, cost = pyo.Constraint(pyo.Any), [], own.integers(5)
    for t in range(len(path) + 1):
        node = np.random.default_rng([seed, t, *path[:t]])
        so_far = [m.x[s, k] for s in range(t + 1) for k in range(3)]
        # A number of a stage is common to all, or to the node, or is the scenario's own.
        first, second, third = ([common, node, node, own][k] for k in common.integers(4, size=3))
        used = sum(int(first.integers(-1, 3)) * each for each in so_far)
        m.rows["need", t] = used + m.short[t] >= int(second.integers(20))
        cost += 7 * m.short[t] + sum(int(third.integers(-2, 6)) * m.x[t, k] for k in range(3))
        variable = m.x[t, int(own.integers(3))]
        match own.integers(12):
            case 0:
                variable.fix(int(own.integers(3)))
            case 1:
                variable.setub(2.5)
            case 2:
                m.rows["pin", t] = variable == 1
            case 3:
                m.rows["cap", t] = sum(so_far) <= 11
        m.rows["range", t] = (-int(own.integers(9)), m.x[t, 0] - m.x[t, 1], int(own.integers(9)))
        if t < len(path):
            decided = [m.x[t, k] for k in range(3) if k == 0 or node.random() < 0.7]
            label = "_".join(map(str, ["ROOT", *path[:t]]))
            untied = [m.short[t]] if node.random() < 0.3 else None
            m._mpisppy_node_list.append(ScenarioNode(label, 1, t + 1, 0, decided, m, None, untied))
    sense = pyo.maximize if seed % 2 else pyo.minimize
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    return m


def leaves(rng, stages, path="s"):
    if len(path) == stages or (len(path) > 1 and rng.random() < 0.2):
        return [path]
    children = range(rng.integers(1, 4))
    return [leaf for child in children for leaf in leaves(rng, stages, f"{path}{child}")]


@pytest.mark.parametrize("seed", range(40))
def test_an_irregular_tree_has_the_optimum_of_mpi_sppy(seed):
    rng = np.random.default_rng(seed)
    stages = 2 + seed % 3
    listed = list(map(str, rng.permutation(leaves(rng, stages))))
    weights = rng.integers(4, size=len(listed)) + (np.arange(len(listed)) == 0)

    def creator(name):
        model = irregular(name, seed)
        model._mpisppy_probability = float(weights[listed.index(name)] / weights.sum())
        return model

    optimum = their_optimum(creator, listed)
    for kind in [pyscpb.MultistageProgram] + [pyscpb.TwoStageProgram] * (stages == 2):
        if optimum is None:
            with pytest.raises(pyscpb.InfeasibleError):
                kind.from_scenarios(creator, listed).solve()
        else:
            found = kind.from_scenarios(creator, listed).solve().objective.mean
            assert found == approx(optimum, abs=1e-6)


def test_a_saved_policy_decides_each_scenario_as_the_extensive_form_does(tmp_path):
    keywords = {"branching_factors": (3, 2)}
    form = sputils.create_EF(names(6), depot, scenario_creator_kwargs=keywords)
    pyo.SolverFactory("appsi_highs").solve(form)
    depots()[0].solve().save(tmp_path / "policy.json")
    program = from_scenarios(depot, names(6), creator_kwargs=keywords)
    for name, model in sputils.ef_scenarios(form):
        decided = program.decide(tmp_path / "policy.json", name)
        assert [decided[f"order[{t}]"] for t in (1, 2, 3)] == approx(pyo.value(model.order[:]))
    assert set(program.decide(tmp_path / "policy.json")) == {
        f"{name}[1]" for name in ("order", "stock", "rushed", "open")
    }
    with pytest.raises(pyscpb.ModelError, match=r"no scenario .wet.*scen0"):
        program.decide(tmp_path / "policy.json", "wet")


def test_decide_takes_the_numbers_that_describe_lists():
    program, _ = depots()
    result, model = program.solve(), depot("scen4", (3, 2))
    seen = {
        "the cost of order[2]": model.paid[2].expr.args[0].args[0],
        "the side of balance[2]": pyo.value(model.balance[2].upper),
    }
    assert "the side of balance: revealed in periods 2 to 3" in program.describe()
    decided, whole = program.decide(result, seen), program.decide(result, "scen4")
    assert decided["order[2]"] == whole["order[2]"] and "order[3]" not in decided
    with pytest.raises(pyscpb.ModelError, match="not on the scenario tree"):
        program.decide(result, seen | {"the side of balance[2]": 1000})


def test_the_other_calls_work(tmp_path):
    program, optimum = depots(impossible=[2])
    result = program.solve(indicators="stock", checkpoint=tmp_path / "work")
    assert program.solve(checkpoint=tmp_path / "work").objective.mean == approx(optimum)
    paths = program.simulate(result, 4096)
    assert paths.groupby("path").objective.sum().mean() == approx(optimum, rel=1e-3)
    stock = program.evaluate(result, of="stock[2]").mean
    assert paths[paths.stage == 2].stock.mean() == approx(stock, rel=1e-2)
    assert result.indicators["stock[2]"].mean == approx(stock)
    assert program.compare(result, program.solve("sddp", gap=1e-7)).mean == approx(0, abs=1e-4)
    for suffix in ("html", "csv", "xlsx"):
        result.save(tmp_path / f"plan.{suffix}")
    assert "order" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_processes_find_the_optimum():
    program, optimum = depots()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert program.solve("sddp", gap=1e-7, executor=pool).objective.mean == approx(optimum)


def test_nested_risk_of_the_worst_branch_is_the_worst_scenario_that_can_happen():
    keywords = {"branching_factors": (3, 2), "impossible": [3, 4, 5]}
    form = sputils.create_EF(names(6), depot, scenario_creator_kwargs=keywords)
    form.worst = pyo.Var()
    form.above = pyo.Constraint(names(3), rule=lambda f, s: f.worst >= f.component(s).cost.expr)
    form.EF_Obj.set_value(form.worst)
    pyo.SolverFactory("appsi_highs").solve(form)
    program = from_scenarios(depot, names(6), creator_kwargs=keywords)
    assert program.solve(risk=pyscpb.NestedCVaR(0.99, 1)).objective.mean == approx(form.worst())


def changed(change):
    """Four scenarios of three stages. `change` alters the last."""

    def creator(name):
        model = depot(name, (2, 2))
        if name == "scen3":
            change(model)
        return model

    return from_scenarios(creator, names(4))


def rename(stage, name):
    return lambda m: setattr(m._mpisppy_node_list[stage], "name", name)


MISTAKES = {
    "scen3: The model does not say what is decided when": lambda m: m._mpisppy_node_list.clear(),
    "list of mpi-sppy's ScenarioNode": lambda m: m._mpisppy_node_list.append("ROOT_1"),
    "All must begin at one node": rename(0, "TOP"),
    "the nodes form no tree": rename(1, "ROOT"),
    r"scen2 and scen3 has the variable open\[2\]": lambda m: m._mpisppy_node_list[
        1
    ].nonant_vardata_list.pop(),
    "belongs to another model": lambda m: m._mpisppy_node_list[0].nonant_vardata_list.append(
        farmer("scen0").acres["corn"]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(pyscpb.ModelError, match=message):
        changed(MISTAKES[message])


def test_scenarios_that_disagree_at_their_node_are_named():
    with pytest.raises(pyscpb.InfeasibleError, match=r"scen2 and scen3 .* ROOT_1.*order\[2\]"):
        changed(lambda m: m.order[2].fix(70, skip_validation=True))
    with pytest.raises(pyscpb.InfeasibleError, match=r"scen2 and scen3 .* ROOT_1.*balance\[2\]"):
        changed(lambda m: m.balance[2].set_value(m.balance[2].body == 1))


def test_what_does_not_apply_is_refused_by_name():
    program, _ = depots()
    with pytest.raises(pyscpb.ModelError, match=r"MultistageProgram\.from_model"):
        program.random("the side of balance[2]", 3)
    with pytest.raises(pyscpb.ModelError, match="no duals"):
        program.simulate(program.solve(), 2, "balance[2]")
    with pytest.raises(pyscpb.ModelError, match=r"3 stages.*MultistageProgram\.from_scenarios"):
        pyscpb.TwoStageProgram.from_scenarios(
            depot, names(4), None, None, {"branching_factors": (2, 2)}
        )
