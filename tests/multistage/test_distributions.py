"""Distributions over periods: their order, their labels, chains and time series."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import signal, stats

import pyscpb
from pyscpb import Empirical, GaussianCopula, MarkovChain, MultistageProgram
from tests.multistage.known import by_sddp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EACH = stats.uniform(0, 40)


def regions(names, weight):
    """Each region buys its demand in each of three periods, at a price of `weight(region, t)`."""
    m = pyo.ConcreteModel()
    m.T, m.R = pyo.RangeSet(3), pyo.Set(initialize=names)
    m.d = pyo.Param(m.R, m.T, mutable=True, initialize=10)
    m.buy = pyo.Var(m.R, m.T, bounds=(0, None))
    m.need = pyo.Constraint(m.R, m.T, rule=lambda m, r, t: m.buy[r, t] >= m.d[r, t])
    m.cost = pyo.Objective(expr=sum(weight(r, t) * m.buy[r, t] for r in m.R for t in m.T))
    return m, MultistageProgram.from_model(m, time=m.T)


DISTRIBUTIONS = [
    EACH,
    {"n": EACH, "s": EACH},
    {3: EACH, 1: EACH, 2: EACH},
    GaussianCopula({"s": EACH, "n": EACH}, 0.5),
    Empirical([[5, 30], [35, 2]]),
    MarkovChain([[1, 10], [2, 20], [3, 30]], np.full((3, 3), 1 / 3), [1, 0, 0]),
]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_positional_path_follows_the_order_of_its_param(distribution):
    m, program = regions(["n", "s"], lambda r, _: 1 if r == "n" else 100)
    program.random(m.d, distribution)
    result, path = program.solve(gap=0.05, workers=1), [1, 2, 3, 10, 20, 30]
    assert program.evaluate(result, scenarios=[path]).mean == pytest.approx(6006)
    assert program.decide(result, {"d": path})["buy[s,1]"] == pytest.approx(10)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS[1:])
def test_a_policy_serves_other_distributions(distribution):
    m, program = regions(["n", "s"], lambda *_: 1)
    program.random(m.d, EACH)
    result = program.solve(gap=0.05, workers=1)
    program.random(m.d, distribution, replace=True)
    assert program.evaluate(result, scenarios=[[1, 2, 3, 10, 20, 30]]).mean == pytest.approx(66)


BY_PERIOD = pd.Series({3: 3.0, 1: 1.0, 2: 2.0})


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(BY_PERIOD - 0.5, 1),
        stats.uniform(pd.DataFrame(dict.fromkeys("cab", BY_PERIOD - 0.5)), 1),
        stats.uniform(pd.DataFrame(dict.fromkeys("cab", BY_PERIOD - 0.5)).T, 1),
        {t: stats.uniform(t - 0.5, 1) for t in (3, 1, 2)},
    ],
)
def test_a_series_by_period_goes_to_the_periods(distribution):
    m, program = regions(["a", "b", "c"], lambda _, t: 10**t)
    program.random(m.d, distribution)
    assert program.solve(workers=1).objective.mean == pytest.approx(3 * 3210, rel=0.01)


def test_labels_that_fit_periods_and_regions_are_refused():
    m, program = regions([1, 2, 3], lambda _, t: 10**t)
    with pytest.raises(pyscpb.ModelError, match="can mean its periods, or the elements"):
        program.random(m.d, stats.uniform(BY_PERIOD - 0.5, 1))
    program.random(m.d, stats.uniform([0.5, 1.5, 2.5], 1))
    assert program.solve(workers=1).objective.mean == pytest.approx(6 * 1110, rel=0.01)
    by_period = {t: [stats.uniform(t - 0.5, 1)] * 3 for t in m.T}
    program.random(m.d, by_period, replace=True)
    assert program.solve(workers=1).objective.mean == pytest.approx(3 * 3210, rel=0.01)


def seller():
    """One unit is sold over three periods, in one piece or in parts."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.price = pyo.Param(m.T, mutable=True, initialize=5)
    m.left, m.sell = pyo.Var(m.T, bounds=(0, 1)), pyo.Var(m.T, bounds=(0, 1))
    m.stock = pyo.Constraint(
        m.T, rule=lambda m, t: m.left[t] == (m.left[t - 1] if t > 1 else 1) - m.sell[t]
    )
    m.gain = pyo.Objective(expr=sum(m.price[t] * m.sell[t] for t in m.T), sense=pyo.maximize)
    return m, MultistageProgram.from_model(m, time=m.T)


def best_stopping(values, moves, initial):
    worth = np.array(values[-1])
    for prices, matrix in zip(values[-2::-1], moves[::-1], strict=True):
        worth = np.maximum(prices, np.array(matrix) @ worth)
    return np.dot(initial, worth)


MOVES = [[[0.9, 0.1], [0.1, 0.9]], [[0.2, 0.8], [0.7, 0.3]]]


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
@pytest.mark.parametrize("transition", [MOVES, np.array(MOVES), {3: MOVES[1], 2: MOVES[0]}])
def test_transitions_by_period(transition, route):
    m, program = seller()
    program.random(m.price, MarkovChain([4, 7], transition, [0.5, 0.5]))
    right = best_stopping([[4, 7]] * 3, MOVES, [0.5, 0.5])
    assert route(program).solve(gap=1e-6).objective.mean == pytest.approx(right)


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
def test_the_number_of_states_may_vary(route):
    values, moves = [[5], [3, 8], [1, 6, 9]], [[[0.6, 0.4]], [[0.5, 0.3, 0.2], [0, 0.2, 0.8]]]
    m, program = seller()
    chain = MarkovChain(dict(enumerate(values, 1)), dict(enumerate(moves, 2)), [1])
    program.random(m.price, chain)
    right = best_stopping(values, moves, [1])
    assert route(program).solve(gap=1e-6).objective.mean == pytest.approx(right)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (MarkovChain([4, 7], MOVES * 2, [1, 0]), "has 4 matrices, and 3 periods need 2"),
        (MarkovChain([4, 7], {2: MOVES[0]}, [1, 0]), "no entry for 3"),
        (MarkovChain([4, 7], dict.fromkeys([1, 2, 3], MOVES[0]), [1, 0]), "both initial and"),
        (MarkovChain({1: [4], 2: [4, 7], 3: [4, 7]}, MOVES, [1]), r"into period 2.*\(1, 2\)"),
    ],
)
def test_a_chain_that_does_not_fit_is_refused(chain, message):
    m, program = seller()
    with pytest.raises(pyscpb.ModelError, match=message):
        program.random(m.price, chain)


def test_a_chain_on_one_period_is_refused():
    m, program = seller()
    with pytest.raises(pyscpb.ModelError, match=r"only price\[2\].*dict by period"):
        program.random(m.price[2], MarkovChain([4, 7], MOVES[0], [0.5, 0.5]))


@pytest.mark.parametrize("route", [lambda program: program, by_sddp])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[1:])
def test_a_policy_knows_the_states_by_their_values(order, route):
    values, order = np.array([4.0, 6, 9]), list(order)
    moves = np.array([[0.9, 0.1, 0], [0.1, 0.2, 0.7], [0.8, 0.1, 0.1]])
    m, program = seller()
    program.random(m.price, MarkovChain(values, moves, [1 / 3] * 3))
    result = route(program).solve(gap=1e-6)
    reordered = MarkovChain(values[order], moves[np.ix_(order, order)], [1 / 3] * 3)
    program.random(m.price, reordered, replace=True)
    right = best_stopping([values] * 3, [moves] * 2, [1 / 3] * 3)
    assert program.evaluate(result).mean == pytest.approx(right)
    assert program.decide(result, {"price": [9]})["sell[1]"] == pytest.approx(1)
    assert program.decide(result, {"price": [6]})["sell[1]"] == pytest.approx(0)


def series(coefficient, rows=200, seed=0):
    shocks = np.random.default_rng(seed).normal(size=rows)
    return 5 + signal.lfilter([1], [1, -coefficient], shocks)


@pytest.mark.parametrize(
    "history", [series(0.85), series(-0.7), np.exp(series(0.6)), pd.Series(series(0.95, 60))]
)
def test_a_time_series_is_no_sample_of_independent_periods(history):
    m, program = seller()
    with pytest.raises(pyscpb.ModelError, match=r"time series.*Autoregressive.fit.*independent="):
        program.random(m.price, Empirical(history))
    program.random(m.price, Empirical(history, independent=True))
    prices, worth = np.asarray(history), np.mean(history)
    for _ in range(2):
        worth = np.maximum(prices, worth).mean()
    found = program.solve(workers=1).objective
    assert found.mean == pytest.approx(worth, rel=0.01)


def test_a_time_series_that_is_given_period_by_period_is_refused():
    m, program = seller()
    program.random(m.price[1], Empirical(series(0.85)))
    with pytest.raises(pyscpb.ModelError, match="time series"):
        program.random(m.price[2], Empirical(series(0.85)))


@pytest.mark.parametrize(
    "history",
    [
        np.sort(series(0)),
        np.sort(series(0.9))[::-1],
        np.repeat([7, 3, 5], 40),
        *(series(0, rows, seed) for rows in (5, 30, 2000) for seed in range(10)),
    ],
)
def test_sorted_grouped_and_independent_rows_are_taken(history):
    m, program = seller()
    program.random(m.price, Empirical(history))
    assert "price" in program.describe()


def test_one_history_for_all_periods_is_read_once(monkeypatch):
    calls, unique = [], np.unique

    def counted(values, *arguments, **keywords):
        calls.append(len(values))
        return unique(values, *arguments, **keywords)

    m, program = seller()
    monkeypatch.setattr(np, "unique", counted)
    program.random(m.price, Empirical(series(0, 5000)))
    assert calls.count(5000) == 1


@pytest.mark.parametrize("names", [["lo", "hi"], [4, 7], [0, 1]])
@pytest.mark.parametrize("flips", list(itertools.product([1, -1], repeat=3)))
def test_the_states_of_a_chain_are_matched_by_label(names, flips):
    moves, initial = pd.DataFrame(MOVES[1], names, names), pd.Series([0.9, 0.1], names)
    values = pd.Series([4, 7], names) if names[0] == "lo" else [4, 7]
    m, program = seller()
    chain = MarkovChain(values, moves.iloc[:: flips[0], :: flips[1]], initial.iloc[:: flips[2]])
    program.random(m.price, chain)
    right = best_stopping([[4, 7]] * 3, [MOVES[1]] * 2, [0.9, 0.1])
    assert program.solve().objective.mean == pytest.approx(right)


def test_states_with_other_labels_are_refused():
    m, program = seller()
    chain = MarkovChain(pd.Series([4, 7], ["a", "b"]), MOVES[0], pd.Series([1, 0], ["a", "c"]))
    with pytest.raises(pyscpb.ModelError, match=r"labelled 'a'.* 'b' in one place"):
        program.random(m.price, chain)
