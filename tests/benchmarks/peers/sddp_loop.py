"""SDDP for the Brazilian system as a user would write it in highspy.

Each month has one live model, which keeps its basis. An iteration draws one path, and adds one cut
to each month. The outcomes are sorted, so that each solve is near the last.
"""

import time

import highspy
import numpy as np

from tests.multistage.brazil import DISCOUNT, REGIONS, SPILL_COST, data

_ENERGY, _MONEY = 1e3, 1e3  # units that bring the numbers near 1
# The first rows, and the first columns, are those of the storage and then of the inflow.
_MOVING = np.arange(8, dtype=np.int32)


def _month(t, is_last):
    d, h = data(), highspy.Highs()
    for name, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
        h.setOptionValue(name, value)

    def variable(low, high, cost=0.0):
        return h.addVariable(low / _ENERGY, high / _ENERGY, cost * DISCOUNT**t / _MONEY)

    stored = [variable(0, d.capacity[r]) for r in REGIONS]
    inflow = [variable(-np.inf, np.inf) for _ in REGIONS]
    h.addVariable(0, 0 if is_last else np.inf, 1.0)  # the cost to go
    hydro = [variable(0, d.turbines[r]) for r in REGIONS]
    for r in REGIONS:
        h.addConstr(stored[r] + hydro[r] + variable(0, np.inf, SPILL_COST) - inflow[r] == 0)
    for r in REGIONS:
        h.addConstr(inflow[r] == 0)
    sent = {
        (a, b): variable(0, d.exchange[a, b], d.exchange_cost[a, b])
        for a, b in np.argwhere(d.exchange).tolist()
    }
    for r in range(5):
        supply = sum(flow * ((b == r) - (a == r)) for (a, b), flow in sent.items() if r in (a, b))
        demand = d.demand[t % 12, r] if r in REGIONS else 0.0
        if r in REGIONS:
            supply += hydro[r] + sum(variable(*plant[1:]) for plant in d.plants if plant[0] == r)
            supply += sum(variable(0, depth * demand, price) for price, depth in d.deficit)
        h.addConstr(supply == demand / _ENERGY)
    return h


def _solve(h, stored, inflow):
    sides = np.concatenate([stored, inflow])
    h.changeRowsBounds(8, _MOVING, sides, sides)
    h.run()
    for solver in ("simplex", "ipm"):  # many near-parallel cuts can stall a warm start
        if h.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            h.clearSolver()
            h.setOptionValue("solver", solver)
            h.run()
            h.setOptionValue("solver", "simplex")
    assert h.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return h.getObjectiveValue(), h.getSolution()


def lower_bounds(noise, seconds, iterations=np.inf):
    """Return the time and the lower bound after each iteration.

    `noise[t]` lists a month's draws.
    """
    began, d, stages = time.perf_counter(), data(), len(noise)
    months, rng = [_month(t, t == stages - 1) for t in range(stages)], np.random.default_rng(0)
    factors = [np.exp(each[np.argsort(each.sum(axis=1))]) for each in noise]
    gamma, usual = (table[np.arange(stages) % 12] for table in (d.gamma, d.exp_mu))
    base, carried = (
        (1 - gamma) * usual / _ENERGY,
        gamma * usual / d.exp_mu[np.arange(-1, stages - 1) % 12],
    )
    history, columns = [], np.arange(9, dtype=np.int32)
    while time.perf_counter() - began < seconds and len(history) < iterations:
        bound, solution = _solve(months[0], d.stored / _ENERGY, d.january / _ENERGY)
        history.append((time.perf_counter() - began, bound * _ENERGY * _MONEY))
        states = [np.array(solution.col_value[:8])]
        for t in range(1, stages - 1):
            inflow = rng.choice(factors[t]) * (base[t] + carried[t] * states[-1][4:])
            states.append(np.array(_solve(months[t], states[-1][:4], inflow)[1].col_value[:8]))
        for t in range(stages - 1, 0, -1):
            state, value, slope = states[t - 1], 0.0, np.zeros(8)
            for factor in factors[t]:
                cost, solution = _solve(
                    months[t], state[:4], factor * (base[t] + carried[t] * state[4:])
                )
                duals = np.array(solution.row_dual[:8])
                duals[4:] *= factor * carried[t]
                value, slope = value + cost / len(factors[t]), slope + duals / len(factors[t])
            months[t - 1].addRow(value - slope @ state, np.inf, 9, columns, np.append(-slope, 1.0))
    return history
