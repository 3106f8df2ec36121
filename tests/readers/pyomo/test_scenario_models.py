"""`from_scenarios`, against mpi-sppy's own extensive form and against optima worked out by hand."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils
from pytest import approx

import pyscpb
from pyscpb.api import cli
from tests.programs import tuned
from tests.readers.pyomo import creators
from tests.readers.pyomo.creators import their_optimum
from tests.support import ROOT

from_scenarios = pyscpb.TwoStageProgram.from_scenarios


def names(count):
    return [f"scen{number}" for number in range(count)]


@pytest.mark.parametrize(
    ("creator", "count", "keywords"),
    [
        (creators.farmer, 3, None),
        (creators.farmer, 30, {"num_scens": 30}),
        (creators.network, 5, None),
        (creators.network, 5, {"nodes": 4, "whole_flows": True}),
    ],
)
def test_the_optimum_is_that_of_mpi_sppys_extensive_form(creator, count, keywords):
    result = from_scenarios(creator, names(count), creator_kwargs=keywords).solve()
    assert result.status == "optimal"
    assert result.objective.mean == approx(their_optimum(creator, names(count), keywords))


def test_every_call_works_on_the_farmer(tmp_path):
    program = from_scenarios(creators.farmer, names(3))
    result, model = program.solve(), creators.farmer("scen0")
    assert list(result.decision.values()) == approx([170, 80, 250])
    assert program.evaluate(pyo.ComponentMap([(model.acres, [120, 80, 300])])).mean == approx(
        -107_240
    )
    assert program.value_of_information().evpi.mean == approx(7015.56, abs=0.01)
    assert program.solve(risk=pyscpb.CVaR(0.8, 2)).objective.mean == approx(-220_700)
    assert program.recourse(result, "scen0").solution["bought[corn]"] == approx(48)
    assert "acres[wheat] in feed[1] enters" in program.describe()
    assert len(program.simulate(result, 6, [model.sold])) == 6
    program.write_smps(tmp_path)
    assert pyscpb.read_smps(tmp_path).solve().objective.mean == approx(-108_390)
    with pytest.raises(pyscpb.ModelError, match=r"no scenario .wet.*scen0"):
        program.recourse(result, "wet")
    with pytest.raises(pyscpb.ModelError, match="from_model"):
        program.random("yield", None)


def shop(name, change=lambda m: None):
    """Stock costs 3 and a rush order 5. The demand is 10 or 20. `change` alters "high"."""
    m = pyo.ConcreteModel()
    m.stock, m.rushed = pyo.Var(bounds=(0, 50)), pyo.Var(within=pyo.NonNegativeReals)
    m.met = pyo.Constraint(expr=m.stock + m.rushed >= (20 if name == "high" else 10))
    m.cost = pyo.Objective(expr=3 * m.stock + 5 * m.rushed)
    if name == "high":
        change(m)
    return m


def changed(change, probabilities=None):
    return from_scenarios(shop, ["low", "high"], ["stock"], probabilities, {"change": change})


def add(name, component):
    return lambda m: m.add_component(name, component(m))


def with_a_loan(m):
    m.loan = pyo.Var(within=pyo.Binary)
    m.met.set_value(m.stock + m.rushed + 10 * m.loan >= 20)
    m.cost.expr += 8 * m.loan


DIFFERENCES = {
    "none": (lambda m: None, 30 + 25),
    "a row": (add("limit", lambda m: pyo.Constraint(expr=m.rushed <= 4)), 48 + 10),
    "a bound": (lambda m: m.rushed.setub(4), 48 + 10),
    "a fixed variable": (lambda m: m.rushed.fix(4), 48 + 10),
    "a side": (lambda m: m.met.set_value(m.stock + m.rushed == 7), 21 + 7.5),
    "a first-stage row": (add("floor", lambda m: pyo.Constraint(expr=m.stock >= 14)), 42 + 15),
    "a first-stage bound": (lambda m: m.stock.setub(6), 18 + 10 + 35),
    "a first-stage cost": (lambda m: m.cost.set_value(m.stock + 5 * m.rushed + 2), 40 + 1),
    "a variable": (with_a_loan, 30 + 4),
    "a square": (lambda m: m.cost.set_value(3 * m.stock + m.rushed**2), 3 * 17 + 4.5),
}


@pytest.mark.parametrize("by_cuts", [False, True])
@pytest.mark.parametrize("difference", DIFFERENCES)
def test_scenarios_that_differ_are_joined(difference, by_cuts):
    change, optimum = DIFFERENCES[difference]
    program = tuned(changed(change), exact_extensive_form=0) if by_cuts else changed(change)
    assert program.solve().objective.mean == approx(optimum)


def test_smooth_terms_may_differ_in_their_numbers(ipopt):
    def creator(name):
        m = pyo.ConcreteModel()
        m.saved, m.spent = pyo.Var(bounds=(0.1, 100)), pyo.Var(bounds=(0.01, None))
        m.funds = pyo.Constraint(expr=m.spent <= m.saved)
        m.gain = pyo.Objective(expr=name * pyo.log(m.spent) - m.saved, sense=pyo.maximize)
        return m

    assert from_scenarios(creator, [2, 6], ["saved"]).solve().decision["saved"] == approx(
        4, abs=1e-3
    )


@pytest.mark.parametrize("probabilities", [[0.3, 0.7], {"high": 0.7, "low": 0.3}])
def test_probabilities_by_position_or_by_name(probabilities):
    assert changed(lambda m: None, probabilities).solve().decision["stock"] == approx(20)


def with_a_drought(name):
    """The farmer, whose fourth harvest cannot happen. In it, little corn can be bought."""
    model = creators.farmer(name)
    model._mpisppy_probability = 0 if name == "scen3" else 1 / 3
    if name == "scen3":
        model.bought["corn"].setub(20)
        corn = 2 * model.acres["corn"] + model.bought["corn"] - model.sold["corn"]
        model.feed[2].set_value(corn >= 240)
    return model


@pytest.mark.parametrize("method", ["auto", "extensive", "saa", "scpb1", "by cuts"])
def test_a_scenario_of_probability_0_must_be_feasible_and_costs_nothing(method):
    program = from_scenarios(with_a_drought, names(4))
    if method == "by cuts":
        program, method = tuned(program, exact_extensive_form=0), "auto"
    result = program.solve(method)
    assert result.decision["acres[corn]"] >= 110 - 1e-6
    assert result.objective.mean == approx(their_optimum(with_a_drought, names(4)), rel=1e-3)


def test_a_scenario_of_probability_0_in_the_other_calls(tmp_path):
    program, without = changed(lambda m: None, [1, 0]), from_scenarios(shop, ["low"], ["stock"])
    result = program.solve(risk=pyscpb.CVaR(0.99, 1))
    assert (
        result.objective.mean
        == approx(60)
        == without.solve(risk=pyscpb.CVaR(0.99, 1)).objective.mean
    )
    assert program.recourse(result, "high").solution["rushed"] == approx(10)
    assert program.value_of_information().evpi.mean == approx(0, abs=1e-9)
    assert set(program.simulate(result, 64).rushed) == {0}
    program.write_smps(tmp_path)
    assert pyscpb.read_smps(tmp_path).solve().objective.mean == approx(30)
    with pytest.raises(pyscpb.InfeasibleError):
        changed(lambda m: m.rushed.setub(4), [1, 0]).evaluate({"stock": 10})
    with pytest.raises(
        pyscpb.ModelError, match=r"high has the .* CVaR\(level=0.5, mean_weight=0\)"
    ):
        program.solve(risk=pyscpb.WorstCase())
    assert program.solve(risk=pyscpb.CVaR(level=0.5, mean_weight=0)).objective.mean == approx(30)


def listing(name, lists):
    """The shop with a second stock. `lists` has the tied and the surrogate variables by name."""
    model = shop("high" if name == "scen1" else "low")
    model.add_component("spare" if name != "scen2" else "reserve", spare := pyo.Var(bounds=(0, 8)))
    model.met.set_value(model.met.body + spare >= model.met.lower + 3 * (name == "scen2"))
    model.cost.expr += (1 + 4 * (name == "scen0")) * spare
    tied, surrogates = ([*map(model.component, each.split())] for each in lists[int(name[-1])])
    model._mpisppy_node_list = [ScenarioNode("ROOT", 1, 1, 0, tied, model, None, surrogates)]
    return model


@pytest.mark.parametrize(
    "lists",
    [
        [("stock", "spare"), ("stock", "spare"), ("stock", "reserve")],
        [("stock spare", ""), ("stock spare", ""), ("stock reserve", "")],
        [("stock spare", ""), ("stock spare", ""), ("stock", "reserve")],
        [("stock spare", ""), ("stock", "spare"), ("stock reserve", "")],
        [("stock", "spare"), ("stock spare", ""), ("stock reserve", "")],
        [("stock", "spare"), ("stock spare", ""), ("stock", "reserve")],
    ],
)
@pytest.mark.parametrize("kind", [pyscpb.TwoStageProgram, pyscpb.MultistageProgram])
def test_surrogates_and_other_names_are_tied_as_in_mpi_sppy(kind, lists):
    result = kind.from_scenarios(listing, names(3), creator_kwargs={"lists": lists}).solve()
    assert result.objective.mean == approx(their_optimum(listing, names(3), {"lists": lists}))


MISTAKES = {
    "rushed is continuous in the scenario low": lambda: changed(
        lambda m: setattr(m.rushed, "domain", pyo.NonNegativeIntegers)
    ),
    "low and high minimises": lambda: changed(lambda m: setattr(m.cost, "sense", pyo.maximize)),
    "another form in the scenario high": lambda: changed(
        lambda m: m.cost.set_value(m.stock + pyo.exp(m.rushed))
    ),
    "In the scenario high: .*not convex": lambda: changed(
        lambda m: m.cost.set_value(m.stock * m.rushed)
    ),
    "sum to 0.9": lambda: changed(lambda m: None, [0.4, 0.5]),
    "scenario low must be at least 0": lambda: changed(lambda m: None, [-0.1, 1.1]),
    "ROOT ties no variable": lambda: from_scenarios(
        shop, ["high"], None, None, {"change": lambda m: sputils.attach_root_node(m, 0, [])}
    ),
    "none for the scenario high": lambda: changed(lambda m: None, {"low": 1}),
    "a number for each of the 2": lambda: changed(lambda m: None, [1]),
    "does not say what its first stage is": lambda: from_scenarios(shop, ["low"]),
    "first_stage lists stok": lambda: from_scenarios(shop, ["low"], ["stok"]),
    "low is named twice": lambda: from_scenarios(shop, ["low", "low"], ["stock"]),
    "names must list": lambda: from_scenarios(shop, 3, ["stock"]),
    "must be a function": lambda: from_scenarios(shop("low"), ["low"], ["stock"]),
    "What the creator returns must be": lambda: from_scenarios(
        lambda name: None, ["low"], ["stock"]
    ),
    "scen4 and scen5 has the first-stage variable": lambda: from_scenarios(
        lambda name: creators.network("scen0", nodes=int(name[-1])),
        ["scen4", "scen5"],
        None,
        [0.5, 0.5],
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(pyscpb.ModelError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    "namer",
    [
        "",
        "scenario_names_creator = lambda count: [f'S{k}' for k in range(count)]",
    ],
)
def test_the_command_line_takes_a_creator(tmp_path, capsys, namer):
    path = tmp_path / "farm.py"
    check = f"assert name.startswith({'S' if namer else 'scen'!r}) and num_scens == 3"
    creator = f"def scenario_creator(name, num_scens=None):\n    {check}\n    return farmer(name)"
    path.write_text(f"from tests.readers.pyomo.creators import farmer\n{creator}\n{namer}\n")
    assert cli.main(["solve", str(path), "--scenarios", "3"]) == 0
    assert "-108,390" in capsys.readouterr().out
    assert cli.main(["solve", str(path)]) == 1
    assert "--scenarios N" in capsys.readouterr().err
    assert cli.main(["solve", str(ROOT / "models" / "farmer.py"), "--scenarios", "3"]) == 1
    assert "needs a `scenario_creator`" in capsys.readouterr().err


def test_the_library_does_not_import_mpi_sppy():
    script = "import pyscpb.readers.scenarios.models, sys; assert 'mpisppy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
