"""`ChiSquared` against a cone program with two stages, and a dynamic program with many."""

import math
from functools import cache

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy import optimize, stats

import pyscpb
from pyscpb.api.cli import main
from tests.programs import tuned
from tests.reformulation.test_chi_squared import by_duality

# --- Two stages: products bought under a budget, and any shortage made up at a penalty ---

PRICE, PENALTY, BUDGET = np.array([3.0, 4.0]), np.array([7.0, 9.5]), 30.0
RNG = np.random.default_rng(5)
DEMAND, CHANCES = RNG.gamma(3, 1.3, (20, 2)), RNG.dirichlet(np.full(20, 2.0))


def products(sign=1, whole=False, curvature=0, demand=None):
    m, each = pyo.ConcreteModel(), range(2)
    m.demand = pyo.Param(each, mutable=True, initialize=4)
    m.order = pyo.Var(each, within=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    m.short = pyo.Var(each, within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(PRICE[i] * m.order[i] for i in each) <= BUDGET)
    m.served = pyo.Constraint(each, rule=lambda m, i: m.order[i] + m.short[i] >= m.demand[i])
    total = sum(PRICE[i] * m.order[i] + PENALTY[i] * m.short[i] for i in each)
    if curvature:
        total += curvature * sum(m.short[i] ** 2 for i in each)
    m.cost = pyo.Objective(expr=sign * total, sense=pyo.minimize if sign > 0 else pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.order])
    program.random(m.demand, demand or pyscpb.Empirical(DEMAND, weights=CHANCES))
    return program


def risk_of(order, radius, curvature=0):
    short = np.maximum(DEMAND - order, 0)
    costs = PRICE @ order + short @ PENALTY + curvature * (short**2).sum(axis=1)
    return by_duality(radius, costs, CHANCES)


def cone_optimum(radius, curvature=0):
    """Minimise the orders' cost + η + √(1 + radius) t, with t ≥ ‖√p excess‖, by Clarabel."""
    n = len(CHANCES)
    unit = np.eye(4 + 5 * n)
    order, (eta, t), excess = unit[:2], unit[2:4], unit[4 : 4 + n]
    short, square = unit[4 + n :].reshape(2, n, 2, -1)
    recourse = PENALTY @ short + curvature * square.sum(axis=1)
    # Each part is (A, b), for A x + b in a cone.
    parts = [
        (np.vstack([order, excess, *short, excess + eta - recourse]), np.zeros(2 + 4 * n)),
        (np.vstack([-PRICE @ order, *(short + order)]), np.append(BUDGET, -DEMAND)),
        (np.vstack([t, np.sqrt(CHANCES)[:, None] * excess]), np.zeros(1 + n)),
    ]
    cones = [clarabel.NonnegativeConeT(3 + 6 * n), clarabel.SecondOrderConeT(1 + n)]
    for s, i in np.ndindex(n, 2) if curvature else ():
        parts.append((np.vstack([square[s, i], square[s, i], 2 * short[s, i]]), [1, -1, 0]))
        cones.append(clarabel.SecondOrderConeT(3))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sp.csc_matrix(unit.shape),
        PRICE @ order + eta + math.sqrt(1 + radius) * t,
        sp.csc_matrix(-np.vstack([rows for rows, _ in parts])),
        np.concatenate([sides for _, sides in parts]),
        cones,
        settings,
    ).solve()
    assert found.status == clarabel.SolverStatus.Solved
    return found.obj_val


def orders(result):
    return np.array(list(result.decision.values()))


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize(
    ("radius", "sign", "curvature"),
    [(0.05, 1, 0), (0.5, -1, 0), (4, 1, 0), (1e4, -1, 0), (0.3, 1, 1.5), (3, -1, 1.5)],
)
def test_two_stages_reach_the_optimum_of_the_cone_program(method, radius, sign, curvature):
    result = products(sign, curvature=curvature).solve(method, risk=pyscpb.ChiSquared(radius))
    known = cone_optimum(radius, curvature)
    assert result.status == "optimal"
    assert sign * result.objective.mean == approx(known, rel=1e-6)
    assert risk_of(orders(result), radius, curvature) == approx(known, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_whole_orders_are_the_best_of_an_enumeration(method):
    allowed = [order for order in np.ndindex(11, 8) if PRICE @ order <= BUDGET]
    best = min(allowed, key=lambda order: risk_of(order, 0.7))
    result = products(whole=True).solve(method, risk=pyscpb.ChiSquared(0.7))
    assert orders(result) == approx(best)
    assert result.objective.mean == approx(risk_of(best, 0.7))


def test_the_radius_0_gives_the_mean():
    program = products()
    assert program.solve(risk=pyscpb.ChiSquared(0)).objective.mean == approx(
        program.solve().objective.mean
    )


@pytest.mark.parametrize(
    "tuning",
    [{"exact_passes_under_risk": 2}, {"lshaped_variables": 1, "exact_extensive_form": 10}],
)
def test_a_slow_or_wide_solve_ends_at_the_requested_gap(tuning):
    program, risk, known = tuned(products(), **tuning), pyscpb.ChiSquared(0.5), cone_optimum(0.5)
    loose, exact = (program.solve(risk=risk, gap=gap) for gap in (0.05, 0))
    assert (loose.status, exact.status) == ("gap_reached", "optimal")
    assert loose.objective.mean - loose.absolute_gap <= known <= loose.objective.mean + 1e-6
    assert exact.objective.mean == approx(known, rel=1e-6)


def test_evaluate_compare_and_certify():
    program, risk, a, b = products(), pyscpb.ChiSquared(2), (2, 3), (4, 4)
    first, second = ({f"order[{i}]": order[i] for i in range(2)} for order in (a, b))
    assert program.evaluate(first, risk=risk).mean == approx(risk_of(a, 2))
    assert program.compare(first, second, risk=risk).mean == approx(risk_of(a, 2) - risk_of(b, 2))
    gap = program.certify(first, risk=risk).absolute_gap
    assert gap == approx(risk_of(a, 2) - cone_optimum(2), rel=1e-5)


def test_the_command_line_its_files_and_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "buy.py").write_text(f"from {__name__} import products\nprogram = products(-1)\n")
    for radius in (0, 2, 0.5, 0.5):
        flags = f"--chi-squared {radius} --checkpoint work --output a.json"
        assert main(["solve", "buy.py", *flags.split()]) == 0
        loaded = pyscpb.load_result("a.json")
        assert loaded.settings["risk"] == {
            "measure": "ChiSquared",
            "parameters": {"radius": radius},
        }
        assert not radius or -loaded.objective.mean == approx(cone_optimum(radius), rel=1e-6)
    loaded.save("a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    for text in (capsys.readouterr().out, str(loaded), page):
        assert "profit is ChiSquared(radius=0.5) (the worst mean under any probabilities" in text


def test_two_stages_refuse_a_continuous_distribution():
    with pytest.raises(pyscpb.ModelError, match=r"ChiSquared needs .* infinitely many"):
        products(demand=stats.gamma(3)).solve(risk=pyscpb.ChiSquared(0.1))


# --- Many stages: stock is ordered before each period's demand, and what is missing is owed ---

DEMANDS, ODDS = np.array([0, 2, 5]), np.array([0.3, 0.5, 0.2])
HELD, OWED, UNIT_COST, MOST = 1.0, 4.0, 0.5, 4


def inventory(periods, demand=None, within=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.time = pyo.RangeSet(0, periods)
    m.later = pyo.Set(initialize=range(1, periods + 1), within=m.time)
    m.demand = pyo.Param(m.later, mutable=True, initialize=2)
    m.order = pyo.Var(m.time, within=within, bounds=(0, MOST))
    m.stock, m.charge = pyo.Var(m.later), pyo.Var(m.later)
    m.balance = pyo.Constraint(
        m.later,
        rule=lambda m, t: (
            m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.order[t - 1] - m.demand[t]
        ),
    )
    m.holding = pyo.Constraint(m.later, rule=lambda m, t: m.charge[t] >= HELD * m.stock[t])
    m.owing = pyo.Constraint(m.later, rule=lambda m, t: m.charge[t] >= -OWED * m.stock[t])
    m.cost = pyo.Objective(expr=UNIT_COST * sum(m.order.values()) + sum(m.charge.values()))
    program = pyscpb.MultistageProgram.from_model(m, time=m.time)
    for t in m.later:
        program.random(m.demand[t], demand or pyscpb.Empirical(DEMANDS, weights=ODDS))
    return program


def charge(stock):
    return np.maximum(HELD * stock, -OWED * stock)


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9})


@cache
def base_stock_optimum(radius, periods):
    """Dynamic programming. Each period orders as nearly up to its best level as it can."""
    levels = {}

    def at_level(period, level):
        later = [charge(stock) + from_stock(period + 1, stock) for stock in level - DEMANDS]
        return UNIT_COST * level + by_duality(radius, np.array(later), ODDS)

    def from_stock(period, stock):
        if period == periods:
            return 0.0
        return at_level(period, np.clip(levels[period], stock, stock + MOST)) - UNIT_COST * stock

    for period in reversed(range(periods)):
        levels[period] = least(lambda level, t=period: at_level(t, level), 0, 12).x
    return from_stock(0, 0.0)


@pytest.mark.parametrize("radius", [0.1, 1.5])
def test_a_whole_tree_agrees_with_dynamic_programming(radius):
    result = inventory(3).solve("extensive", risk=pyscpb.ChiSquared(radius))
    assert result.status == "optimal"
    assert result.objective.mean == approx(base_stock_optimum(radius, 3), rel=1e-6)
    assert f"cost is nested ChiSquared(radius={radius}) (the worst mean" in str(result)


@pytest.mark.parametrize("radius", [0.1, 1.5])
def test_sddp_agrees_with_dynamic_programming(radius, tmp_path):
    risk, known = pyscpb.ChiSquared(radius), base_stock_optimum(radius, 3)
    result = inventory(3).solve("sddp", gap=1e-6, risk=risk)
    assert result.details["bound"] == approx(known, rel=1e-5)
    result.save(tmp_path / "policy.json")
    assert inventory(3).evaluate(tmp_path / "policy.json", risk=risk).mean == approx(known, 1e-5)


def test_whole_orders_agree_with_dynamic_programming():
    @cache
    def from_stock(period, stock):
        def with_order(order):
            later = [charge(s) + from_stock(period + 1, s) for s in stock + order - DEMANDS]
            return UNIT_COST * order + by_duality(0.4, np.array(later), ODDS)

        return 0.0 if period == 2 else min(map(with_order, range(MOST + 1)))

    result = inventory(2, within=pyo.NonNegativeIntegers).solve(risk=pyscpb.ChiSquared(0.4))
    assert result.status == "optimal" and result.objective.mean == approx(from_stock(0, 0))


@pytest.mark.parametrize(("method", "used"), [("auto", "sddp"), ("extensive", "extensive")])
@pytest.mark.parametrize("radius", [0.1, 1.5])
def test_a_large_tree_ends_at_the_requested_gap(radius, method, used):
    program, known = tuned(inventory(3), exact_tree_under_risk=0), base_stock_optimum(radius, 3)
    result = program.solve(method, risk=pyscpb.ChiSquared(radius), gap=0.05)
    assert (result.method, result.status) == (used, "gap_reached") and result.gap <= 0.05
    assert result.details["bound"] - 1e-6 <= known <= result.objective.mean + 1e-6


def test_continuous_noise_gives_a_good_policy_and_claims_no_bound():
    demand, count = stats.gamma(3, scale=0.5), 4000
    points, p = demand.ppf((np.arange(count) + 0.5) / count), np.full(count, 1 / count)

    def risk(order):
        return UNIT_COST * order + by_duality(2, charge(order - points), p)

    result = inventory(1, demand).solve(risk=pyscpb.ChiSquared(2))
    assert risk(result["order[0]"]) == approx(least(risk, 0, MOST).fun, rel=0.01)
    assert result.gap is None and result.details["bound"] is None
    assert "weighs a sample of the outcomes, so that risk has no bound" in str(result)
