"""A policy in use: other opening states, metered ones, water values, warm starts and its rivals."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from models import battery, hydro_thermal, inventory
from pyscpb.api.cli import main
from tests.multistage import known
from tests.multistage.markets import Battery
from tests.support import ROOT

INFLOWS, VOLUMES = (0, 50, 100), np.arange(0, 201, 50)


def model_of(program):
    return program._definition._timeline.layout.models["model"]


def hydro(periods=3, start=200):
    m, program = known.reservoir(periods)
    m.start = pyo.Param(mutable=True, initialize=start)
    m.water[1].set_value(m.volume[1] == m.start + m.inflow[1] - m.hydro[1] - m.spill[1])
    program.random(m.inflow, pyscpb.Empirical(INFLOWS))
    program.initial_state(m.start, m.volume)
    return m, program


def hydro_values(periods=3, factor=1.0, end_price=0, inflows=INFLOWS):
    """Return the cost after each period, and before the first. It is linear between the volumes."""
    found = [-1.0 * end_price * VOLUMES]
    for t in range(periods, 0, -1):
        out = (VOLUMES[:, None] - VOLUMES) + np.array(inflows)[:, None, None]
        costs = np.where(out < 0, np.inf, 50 * t * factor * (150 - out).clip(min=0)) + found[0]
        found.insert(0, costs.min(axis=2).mean(axis=0))
    return found


@pytest.mark.parametrize("method", ["extensive", "sddp"])
def test_a_policy_holds_for_any_opening_state(method):
    m, program = hydro()
    result = program.solve(method, gap=1e-6)
    assert result.objective.mean == approx(hydro_values()[0][4]) and "start" not in result.decision
    for level in (0, 100):
        m.start = level
        assert program.evaluate(result).mean == approx(hydro_values()[0][level // 50])


def test_what_cannot_be_an_initial_state_is_named():
    m, program = hydro()
    with pytest.raises(pyscpb.ModelError, match="mutable Param first"):
        program.initial_state(m.volume, m.start)
    with pytest.raises(pyscpb.ModelError, match="element of the Param for each series"):
        program.initial_state(m.factor, m.volume)
    m.cost.expr += m.start * m.hydro[1]
    with pytest.raises(pyscpb.ModelError, match="start"):
        program.solve()


@pytest.mark.parametrize("method", ["extensive", "sddp"])
def test_water_values(method):
    m, program = hydro(4)
    result, values = program.solve(method), hydro_values(4)
    for period, level in itertools.product((1, 3), (20, 170)):
        found = program.cost_to_go(result, period, {f"volume[{period}]": level})
        assert found.value == approx(np.interp(level, VOLUMES, values[period]), rel=1e-3, abs=1e-6)
        slope = np.diff(values[period])[level // 50] / 50
        assert found.slopes == approx({f"volume[{period}]": slope}, rel=1e-3, abs=1e-6)
    table = program.cost_to_go_table(result, m.volume, levels=[20, 70, 120, 170])
    expected = np.diff(values[1:4], axis=1) / 50
    assert table.pivot(index="period", columns="level", values="slope").to_numpy() == approx(
        expected
    )
    with pytest.raises(pyscpb.ModelError, match=r"does not hand hydro\[1\] on.*volume\[1\]"):
        program.cost_to_go(result, 1, {"hydro[1]": 3})


@pytest.fixture(scope="module")
def traded():
    program = battery.build(8)
    return program, program.solve(gap=0.02)


def test_the_profit_to_go_at_a_price(traded):
    market = Battery(8)
    for hour, z, charge in ((2, 0.0, 2.5), (3, -15.0, 12.5), (5, 20.0, 17.5)):
        state = {f"charge[{hour}]": charge, f"price[{hour}]": market.prices(z, hour - 1)}
        found, slope = (
            traded[0].cost_to_go(traded[1], hour, state),
            market.value(hour, z, charge + 1),
        )
        slope -= market.value(hour, z, charge)
        # The objective's constant belongs to the first period.
        assert found.value == approx(market.value(hour, z, charge) + 600, rel=0.01)
        assert found.slopes == approx({f"charge[{hour}]": slope}, rel=0.03)


def test_a_metered_state_needs_no_earlier_values(traded):
    program, result = traded
    prices = [55, 40, 62, 90, 95]
    whole = program.decide(result, {"price": prices})
    found = program.decide(
        result, {"price[4]": 90, "price[5]": 95}, {"charge[3]": whole["charge[3]"]}
    )
    assert found == approx({name: whole[name] for name in found}) and len(found) == 7
    assert program.decide(result, {"price[4]": 200}, state={"charge[3]": 1.5})[
        "drawn[4]"
    ] == approx(1.5)
    with pytest.raises(pyscpb.ModelError, match=r"gives price\[5\], but not price\[4\]"):
        program.decide(result, {"price[5]": 95}, {"charge[3]": 5})
    with pytest.raises(pyscpb.ModelError, match=r"state lacks charge\[3\]"):
        program.decide(result, {"price[4]": 95}, {"bought[3]": 5})


def test_the_next_order_follows_from_a_counted_stock():
    program = inventory.build(4)
    result, level = program.solve(gap=0.003), known.DEMAND.ppf(0.9)
    assert program.decide(result, state={"stock[2]": 30})["order[3]"] == approx(level - 30, abs=12)
    found = program.cost_to_go(result, 2, {"stock[2]": 30})
    assert found.slopes == approx({"stock[2]": -2})
    assert found.value == approx(known.inventory_optimum(2) - 60, rel=0.01)


def test_decide_compiles_again_only_after_a_change(traded, monkeypatch, tmp_path):
    program, result, compiled = battery.build(8), traded[1], []
    m, compile_ = model_of(program), program._compile
    monkeypatch.setattr(
        program, "_compile", lambda *a, **k: compiled.append(1) or compile_(*a, **k)
    )
    result.save(path := tmp_path / "policy.json")
    assert [program.decide(path, {"price": [p]})["bought[1]"] for p in (5, 300)] == approx([5, 0])
    assert len(compiled) == 1
    m.start = 18
    assert program.decide(path, {"price": [5]})["bought[1]"] == approx(2)
    changes = (
        lambda m: m.bought[2].setub(1),
        lambda m: m.balance[3].deactivate(),
        lambda m: m.drawn[1].fix(0),
        lambda m: m.profit.set_value(2 * m.profit.expr),
        lambda m: m.add_component("more", pyo.Constraint(expr=m.charge[2] <= 9)),
    )
    for change in changes:
        program = battery.build(8)
        program.decide(path)
        change(model_of(program))
        with pytest.raises(pyscpb.ModelError, match="another model"):
            program.decide(path)


def test_a_cut_that_no_longer_holds_never_enters_the_bound():
    """With fuel at a tenth of its price, every old cut lies far above the new cost to go."""
    m, program = hydro(6, 100)
    before = program.solve("sddp", gap=1e-4)
    m.factor.store_values(0.1)
    result = program.solve("sddp", gap=1e-4, start=before)
    optimum = hydro_values(6, 0.1)[0][2]
    assert result.status == "gap_reached" and result.objective.mean == approx(optimum, rel=1e-4)
    assert all(line.bound <= optimum * (1 + 1e-9) for line in result.history if line.bound)


def test_a_warm_start_gets_further_on_the_same_budget():
    def bound(**settings):
        result = program.solve(gap=None, **settings)
        return result, [line.estimate for line in result.history if line.phase == "training"][-1]

    program = hydro_thermal.build(6)
    (trained, best), (_, cold) = bound(max_samples=150_000), bound(max_samples=50_000)
    result, warm = bound(max_samples=50_000, start=trained)
    assert cold < warm < 1.01 * best and result.samples < 100_000


def test_a_warm_start_takes_a_new_forecast():
    market, program = Battery(8), battery.build(8)
    process = pyscpb.Autoregressive(1.03 * battery.forecast(8), 0.7, stats.norm(0, 12))
    program.random(model_of(program).price, process, replace=True)
    earlier = program.solve(gap=None, max_samples=1000)
    result = battery.build(8).solve(gap=0.02, start=earlier, confidence=0.9999)
    assert result.objective.low <= market.optimum <= result.details["bound"]


def planned(start, first, inflows):
    """Return by plain Pyomo the cost from a period on, its first gas bill and volume."""
    m, periods = pyo.ConcreteModel(), range(first, first + len(inflows))
    m.volume, m.gas = pyo.Var(periods, bounds=(0, 200)), pyo.Var(periods, bounds=(0, 150))
    m.rows = pyo.ConstraintList()
    for t, inflow in zip(periods, inflows, strict=True):
        m.rows.add(
            m.volume[t] <= (m.volume[t - 1] if t > first else start) + inflow - 150 + m.gas[t]
        )
    m.cost = pyo.Objective(expr=sum(50 * t * m.gas[t] for t in periods) - 20 * m.volume[3])
    pyo.SolverFactory("appsi_highs").solve(m)
    return m.cost(), 50 * first * m.gas[first].value, m.volume[first].value


def test_vss_and_evpi_on_a_small_tree(tmp_path):
    inflows = (0, 0, 150)
    paths, anew = list(itertools.product(inflows, repeat=3)), 0.0
    for path in paths:
        volume = 200
        for t in (1, 2, 3):
            _, cost, volume = planned(volume, t, [path[t - 1], *[50] * (3 - t)])
            anew += (cost - 20 * volume * (t == 3)) / len(paths)
    hindsight = np.mean([planned(200, 1, path)[0] for path in paths])
    m, program = hydro()
    program.random(m.inflow, pyscpb.Empirical(inflows), replace=True)
    m.cost.expr -= 20 * m.volume[3]  # which leaves each plan one optimum
    found = program.value_of_information(result=(result := program.solve(gap=0)))
    optimum = hydro_values(end_price=20, inflows=inflows)[0][4]
    assert (found.vss.mean, found.evpi.mean) == approx(
        (anew - optimum, optimum - hindsight), abs=1e-3
    )
    assert found.vss.mean > 1 and found.evpi.mean > 1
    result.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Planning anew" in page and "Hindsight" in page and "The value of volume" in page


def test_planning_anew_forecasts_a_process_from_its_last_value():
    """Without noise to speak of, the forecast is exact, and nothing is left to gain."""
    process = pyscpb.Autoregressive(battery.forecast(8), 0.9, stats.norm(0, 1e-3), last=40)
    found = Battery(8).program(process).value_of_information(32, gap=1e-3)
    assert abs(found.vss.mean) < 0.5 and abs(found.evpi.mean) < 0.5


def test_the_command_line(tmp_path, capsys):
    file, saved = tmp_path / "model.py", str(tmp_path / "policy.json")
    file.write_text(
        f"import sys\nsys.path.insert(0, {str(ROOT)!r})\nfrom tests.multistage import known\n"
        "import pyomo.environ as pyo, pyscpb\nm, program = known.reservoir()\n"
        "m.start = pyo.Param(mutable=True, initialize=200)\n"
        "m.water[1].set_value(m.volume[1] == m.start + m.inflow[1] - m.hydro[1] - m.spill[1])\n"
        "program.random(m.inflow, pyscpb.Empirical([0, 50, 100]))\n"
    )
    shared = [str(file), "--initial-state", "start", "volume"]
    assert main(["solve", *shared, "--output", saved, "--value-of-information"]) == 0
    assert main(["solve", *shared, "--start", saved, "--cost-to-go", "volume"]) == 0
    assert (
        main(["decide", *shared, saved, "--state", "volume[2]=20", "--observed", "inflow[3]=30"])
        == 0
    )
    assert main(["solve", *shared, "--repeat", "0.5", "--gap", "5%"]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("(VSS)", "slope", "thermal[3] = 100", "repeats for ever"))


def test_slips_in_a_state_are_named():
    m, program = hydro()
    result, seen = program.solve("sddp"), {"inflow": [50, 50]}
    with pytest.raises(pyscpb.ModelError, match=r"hydro\[1\], which is not handed on.*volume\[1\]"):
        program.decide(result, seen, state={"hydro[1]": 7})
    assert "hydro[2]" in program.decide(result, seen, state={"hydro[1]": 7, "volume[1]": 30})
    with pytest.warns(UserWarning, match=r"until inflow\[2\] is observed"):
        program.decide(result, {"inflow": [50]}, state={"volume[1]": 30})
    with pytest.warns(UserWarning, match="250, which is beyond its bound of 200"):
        program.cost_to_go(result, 1, {"volume[1]": 250})
    with pytest.raises(pyscpb.ModelError, match="start is a policy for other periods"):
        hydro(periods=2)[1].solve(start=result)
    program.initial_state(m.start, m.volume[1])
    program.repeat(0.5)
    with pytest.raises(pyscpb.ModelError, match=r"volume\[1\] .* not the later volume\[3\]"):
        program.solve()
