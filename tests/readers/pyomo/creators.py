"""Scenario creators as mpi-sppy's users write them, with ordinary numbers."""

import numpy as np
import pyomo.environ as pyo
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils


def farmer(name, num_scens=None):
    """Birge and Louveaux's farmer. Past the third, the harvests repeat with some noise."""
    number = sputils.extract_num(name)
    noise = np.random.default_rng(number).uniform(-0.05, 0.05) * (number > 2)
    harvest = [0.8, 1.0, 1.2][number % 3] + noise
    tons = {"wheat": 2.5 * harvest, "corn": 3 * harvest, "beets": 20 * harvest}
    m = pyo.ConcreteModel(name)
    m.acres = pyo.Var(list(tons), bounds=(0, 500))
    m.bought = pyo.Var(["wheat", "corn"], within=pyo.NonNegativeReals)
    m.sold = pyo.Var([*tons, "over quota"], within=pyo.NonNegativeReals)
    m.sold["beets"].setub(6000)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.feed = pyo.ConstraintList()
    for crop, need in (("wheat", 200), ("corn", 240)):
        m.feed.add(tons[crop] * m.acres[crop] + m.bought[crop] - m.sold[crop] >= need)
    m.beets = pyo.Constraint(
        expr=m.sold["beets"] + m.sold["over quota"] <= tons["beets"] * m.acres["beets"]
    )
    m.planting = pyo.Expression(
        expr=150 * m.acres["wheat"] + 230 * m.acres["corn"] + 260 * m.acres["beets"]
    )
    sales = sum(
        price * m.sold[crop] for crop, price in zip(m.sold, (170, 150, 36, 10), strict=True)
    )
    m.cost = pyo.Objective(
        expr=m.planting + 238 * m.bought["wheat"] + 210 * m.bought["corn"] - sales
    )
    sputils.attach_root_node(m, m.planting, [m.acres])
    m._mpisppy_probability = "uniform" if num_scens is None else 1 / num_scens
    return m


def network(name, nodes=6, whole_flows=False):
    """A fixed-charge network. Each scenario has its own demands and costs, and loses an arc."""
    number = sputils.extract_num(name)
    common, own = np.random.default_rng(0), np.random.default_rng(1 + number)
    arcs = [(i, j) for i in range(nodes) for j in range(1, nodes) if i != j]
    charge = dict(zip(arcs, common.integers(20, 80, len(arcs)).tolist(), strict=True))
    lost = arcs[own.integers(len(arcs))]
    usable = [arc for arc in arcs if arc != lost]
    demand = own.integers(0, 9, nodes).tolist()
    m = pyo.ConcreteModel(name)
    m.built = pyo.Var(arcs, within=pyo.Binary)
    m.flow = pyo.Var(
        usable, within=pyo.NonNegativeIntegers if whole_flows else pyo.NonNegativeReals
    )
    m.short = pyo.Var(range(1, nodes), within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(usable, rule=lambda m, i, j: m.flow[i, j] <= 12.5 * m.built[i, j])
    m.balance = pyo.Constraint(
        range(1, nodes),
        rule=lambda m, n: sum(m.flow[:, n]) - sum(m.flow[n, :]) + m.short[n] == demand[n],
    )
    m.building = pyo.Expression(expr=sum(charge[arc] * m.built[arc] for arc in arcs))
    running = sum(float(own.uniform(1, 3)) * m.flow[arc] for arc in usable)
    m.cost = pyo.Objective(expr=m.building + running + 30 * sum(m.short.values()))
    sputils.attach_root_node(m, m.building, [m.built])
    m._mpisppy_probability = [0.1, 0.2, 0.3, 0.25, 0.15][number]
    return m


def their_optimum(creator, names, keywords=None):
    """The value of mpi-sppy's extensive form, or None if it is infeasible."""
    form = sputils.create_EF(names, creator, scenario_creator_kwargs=keywords)
    solver = pyo.SolverFactory("appsi_highs")
    found = solver.solve(form, options={"mip_rel_gap": 0}, load_solutions=False)
    if not pyo.check_optimal_termination(found):
        return None
    form.solutions.load_from(found)
    return pyo.value(form.EF_Obj)


def depot(name, branching_factors, holding=0.5, setup=0.0, impossible=()):
    """A depot orders in each stage, after it has seen that stage's price and demand.

    The scenarios whose numbers are in `impossible` have the probability 0.
    """
    number, count = sputils.extract_num(name), int(np.prod(branching_factors))
    branches = [int(each) for each in np.unravel_index(number, branching_factors)]
    stages = range(1, len(branches) + 2)
    m = pyo.ConcreteModel(name)
    m.order, m.stock = pyo.Var(stages, bounds=(0, 60)), pyo.Var(stages, bounds=(0, None))
    m.rushed = pyo.Var(stages, bounds=(0, 15))
    m.open = pyo.Var(stages, within=pyo.Binary if setup else pyo.UnitInterval)
    m.balance, m.only_if_open = pyo.Constraint(stages), pyo.Constraint(stages)
    m.paid = pyo.Expression(stages)
    m._mpisppy_node_list = []
    for t in stages:
        draws = np.random.default_rng([t, *branches[: t - 1]])
        price, demand = draws.uniform(1, 4), int(draws.integers(10, 75 if t > 1 else 30))
        before = m.stock[t - 1] if t > 1 else 0
        m.balance[t] = before + m.order[t] + m.rushed[t] - m.stock[t] == demand
        m.only_if_open[t] = m.order[t] <= 60 * m.open[t]
        m.paid[t] = price * m.order[t] + 9 * m.rushed[t] + holding * m.stock[t] + setup * m.open[t]
        if t < stages[-1]:
            node = "_".join(map(str, ["ROOT", *branches[: t - 1]]))
            chance = 1 / branching_factors[t - 2] if t > 1 else 1.0
            decided, implied = [m.order[t], m.rushed[t], m.open[t]], [m.stock[t]]
            m._mpisppy_node_list.append(
                ScenarioNode(node, chance, t, m.paid[t], decided, m, implied)
            )
    m.cost = pyo.Objective(expr=sum(m.paid.values()))
    weights = [0 if k in impossible else 1 + k % 3 for k in range(count)]
    m._mpisppy_probability = weights[number] / sum(weights)
    return m
