"""One model, written in many idioms, has one optimum and one policy.

Two plants get a capacity and the store gets an opening stock. Then, in each of three periods, a
chain gives the demand and the first plant's running cost is drawn. The expected values come from
the tree's linear program, which is written out here and solved by SciPy.
"""

import datetime
import functools
import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pyscpb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEMANDS, FIRST, MOVES = [20.0, 70.0], [0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]]
FUEL = [1.1, 3.7]  # the first plant's running cost
BUILD, RUN, OPEN, HOLD, RUSH = [2.3, 1.2], 2.9, 3.9, 0.37, 9.0
PERIODS = 3

# The opening label, followed by the periods.
LABELS = [
    [0, 1, 2, 3],
    [-1, 0, 1, 2],
    [12, 1, 2, 3],
    [4, 3, 2, 1],
    [2025, 2030, 2035, 2040],
    ["init", 1, 2, 3],
    ["init", "Jan", "Feb", "Mar"],
    ["t0", "t9", "t10", "t11"],
    [datetime.date(2030, month, 1) for month in range(1, 5)],
    list(pd.date_range("2030-12-31 22:00", periods=4, freq="h")),
]
STOCKS = ["around", "within", "union", "unrelated", "list", "scalar"]
OUTPUTS = ["product", "within", "pairs", "copied product", "period blocks", "plant blocks"]


@functools.cache
def by_the_tree():
    """Return the optimum, and the variables by their name and the path of outcomes to them."""
    outcomes = list(itertools.product(range(2), range(2)))  # a state of the chain, and a fuel price
    costs = {("cap", 0): BUILD[0], ("cap", 1): BUILD[1], ("stock", ()): OPEN}
    balances, limits = [], []
    for length in range(1, PERIODS + 1):
        for path in itertools.product(outcomes, repeat=length):
            states = [state for state, _ in path]
            chance = FIRST[states[0]] * 0.5**length
            chance *= np.prod([MOVES[j][k] for j, k in itertools.pairwise(states)])
            own = {"made0": FUEL[path[-1][1]], "made1": RUN, "rush": RUSH, "stock": HOLD}
            costs |= {(name, path): chance * cost for name, cost in own.items()}
            flows = {(name, path): 1 for name in ("made0", "made1", "rush")}
            flows |= {("stock", path): -1, ("stock", path[:-1]): 1}
            balances.append((flows, DEMANDS[states[-1]]))
            limits += [{(f"made{g}", path): 1, ("cap", g): -1} for g in range(2)]

    def matrix(rows):
        return [[row.get(key, 0) for key in costs] for row in rows]

    found = linprog(
        list(costs.values()),
        matrix(limits),
        np.zeros(len(limits)),
        matrix(row for row, _ in balances),
        [demand for _, demand in balances],
    )
    return found.fun, dict(zip(costs, found.x, strict=True))


@dataclass(frozen=True)
class Idiom:
    labels: list
    stock: str
    output: str
    time_first: bool
    plants_are_periods: bool
    has_total: bool
    time_is_a_list: bool
    states: list
    declarations: list


IDIOMS = st.builds(
    Idiom,
    st.sampled_from(LABELS),
    st.sampled_from(STOCKS),
    st.sampled_from(OUTPUTS),
    *[st.booleans()] * 4,
    st.permutations(range(2)),
    st.permutations(range(4)),
)


def add_stock(m, idiom):
    """Return the stock's variables, from the opening to the last period."""
    opening, *periods = idiom.labels
    if idiom.stock == "scalar":
        m.opening, m.stock = pyo.Var(bounds=(0, None)), pyo.Var(m.T, bounds=(0, None))
        return [m.opening, *m.stock.values()]
    if idiom.stock == "within":
        m.S = pyo.Set(initialize=periods, within=m.T) | [opening]
    elif idiom.stock == "union":
        m.S = m.T | {opening}
    elif idiom.stock == "unrelated":
        m.S = pyo.Set(initialize=idiom.labels)
    m.stock = pyo.Var(idiom.labels if idiom.stock == "list" else m.S, bounds=(0, None))
    return [m.stock[label] for label in idiom.labels]


def add_output(m, idiom):
    """Return the function from a plant and a period to its variable."""

    def ordered(plant, period):
        return (period, plant) if idiom.time_first else (plant, period)

    if idiom.output == "period blocks":
        m.period = pyo.Block(
            m.T, rule=lambda b: b.add_component("made", pyo.Var(m.G, bounds=(0, None)))
        )
        return lambda g, t: m.period[t].made[g]
    if idiom.output == "plant blocks":
        m.plant = pyo.Block(
            m.G, rule=lambda b: b.add_component("made", pyo.Var(m.T, bounds=(0, None)))
        )
        return lambda g, t: m.plant[g].made[t]
    first, second = ordered(m.G, m.T)
    pairs = [ordered(g, t) for t in reversed(list(m.T)) for g in m.G]
    if idiom.output == "within":
        m.pairs = pyo.Set(within=first * second, initialize=pairs)
    elif idiom.output == "pairs":
        m.pairs = pyo.Set(dimen=2, initialize=pairs)
    elif idiom.output == "copied product":
        m.pairs = pyo.Set(initialize=first * second)
    sets = [first, second] if idiom.output == "product" else [m.pairs]
    m.made = pyo.Var(*sets, bounds=(0, None))
    return lambda g, t: m.made[ordered(g, t)]


def written(idiom):
    """Return the model, its stock and its output."""
    m, periods = pyo.ConcreteModel(), idiom.labels[1:]
    if idiom.stock == "around":
        m.S = pyo.Set(initialize=idiom.labels)
    m.T = pyo.Set(initialize=periods, within=m.S if idiom.stock == "around" else pyo.Any)
    m.G = pyo.Set(initialize=periods[:2] if idiom.plants_are_periods else ["coal", "gas"])
    steps = [
        lambda: add_stock(m, idiom),
        lambda: add_output(m, idiom),
        lambda: m.add_component("demand", pyo.Param(m.T, mutable=True, initialize=1)),
        lambda: m.add_component("fuel", pyo.Param(m.T, mutable=True, initialize=1)),
    ]
    parts = {k: steps[k]() for k in idiom.declarations}
    stock, made, (coal, gas) = parts[0], parts[1], m.G
    m.cap, m.rush = pyo.Var(m.G, bounds=(0, None)), pyo.Var(m.T, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    cost = BUILD[0] * m.cap[coal] + BUILD[1] * m.cap[gas] + OPEN * stock[0]
    for k, t in enumerate(m.T):
        supply = made(coal, t) + made(gas, t) + m.rush[t]
        m.rows.add(stock[k + 1] == stock[k] + supply - m.demand[t])
        for g in m.G:
            m.rows.add(made(g, t) <= m.cap[g])
        cost += m.fuel[t] * made(coal, t) + RUN * made(gas, t)
        cost += RUSH * m.rush[t] + HOLD * stock[k + 1]
    if idiom.has_total:
        m.total = pyo.Var()
        m.rows.add(m.total == cost)
    m.cost = pyo.Objective(expr=m.total if idiom.has_total else cost)
    return m, stock, made


def meant(component):
    """The keyword that the author picks, of those that an error offers."""
    if "total" in component:
        return "at_end"
    return "first_stage" if re.search(r"cap|opening|stock\[", component) else "by_period"


def staged(m, idiom, states, is_reversed):
    """Return the program, after following the advice of a refusal."""
    chain = pyscpb.MarkovChain(
        np.array(DEMANDS)[states], np.array(MOVES)[np.ix_(states, states)], np.array(FIRST)[states]
    )
    distributions = [(m.demand, chain), (m.fuel, pyscpb.Empirical(FUEL))]

    def program(**keywords):
        time = list(m.T) if idiom.time_is_a_list else m.T
        found = pyscpb.MultistageProgram.from_model(m, time=time, **keywords)
        for target, distribution in reversed(distributions) if is_reversed else distributions:
            found.random(target, distribution)
        found.describe()
        return found

    try:
        return program()
    except pyscpb.ModelError as refusal:
        keywords = {"first_stage": [], "by_period": [], "at_end": []}
        names = {"model": m, "datetime": datetime, "Timestamp": pd.Timestamp}
        for doubt in str(refusal).split("\n- ")[1:]:
            offers = dict(re.findall(r"pass (\w+)=(\[.*?\])\.(?: |$)", doubt))
            keyword = meant(next(iter(offers.values())))
            keywords[keyword] += eval(offers[keyword], names)
        assert any(keywords.values()), refusal
        return program(**keywords)


@given(IDIOMS, st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1)), min_size=3, max_size=3))
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
def test_every_idiom_gives_the_same_optimum_and_policy(idiom, path):
    (optimum, right), (m, stock, made) = by_the_tree(), written(idiom)
    result = staged(m, idiom, idiom.states, False).solve(gap=1e-7, workers=1)
    assert result.objective.mean == pytest.approx(optimum, rel=1e-6)

    # The policy also serves the program whose declarations and states come in the other order.
    m, stock, made = written(replace(idiom, declarations=idiom.declarations[::-1]))
    program = staged(m, idiom, idiom.states[::-1], True)
    observed = {"demand": [DEMANDS[k] for k, _ in path], "fuel": [FUEL[k] for _, k in path]}
    found = program.decide(result, observed)
    expected = {m.cap[g].name: right["cap", k] for k, g in enumerate(m.G)}
    expected |= {each.name: right["stock", tuple(path[:k])] for k, each in enumerate(stock)}
    for (k, t), (j, g) in itertools.product(enumerate(m.T), enumerate(m.G)):
        expected[made(g, t).name] = right[f"made{j}", tuple(path[: k + 1])]
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("labels", LABELS[:5])
@pytest.mark.parametrize("stock", ["around", "union", "scalar"])
@pytest.mark.parametrize("output", ["product", "within", "period blocks", "plant blocks"])
def test_an_ordinary_model_needs_no_keyword(labels, stock, output, caplog):
    """Its plants have the numbers of periods."""
    m, _, _ = written(Idiom(labels, stock, output, False, True, False, False, [0, 1], range(4)))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, pyscpb.Empirical(DEMANDS))
    assert re.search(r"no time index: (opening, )?cap(, opening)?\b", program.describe())
    assert not caplog.records
