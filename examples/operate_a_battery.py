"""A month of operating a battery: each day a new forecast, a warm solve, and hourly decisions."""

import sys

import numpy as np
import pyomo.environ as pyo
import scipy.signal

import pyscpb

# The model: 30 hours ahead, so that the end of the horizon does not shape the day.
m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(30)
m.price = pyo.Param(m.hours, mutable=True, initialize=70)
m.start = pyo.Param(mutable=True, initialize=10)
m.buy, m.sell = pyo.Var(m.hours, bounds=(0, 5)), pyo.Var(m.hours, bounds=(0, 5))
m.charge = pyo.Var(m.hours, bounds=(0, 20))
before = {t: m.charge[t - 1] if t > 1 else m.start for t in m.hours}
m.flow = pyo.Constraint(
    m.hours, rule=lambda m, t: m.charge[t] == before[t] + 0.9 * m.buy[t] - m.sell[t]
)
trade = sum(m.price[t] * (m.sell[t] - m.buy[t]) for t in m.hours)
m.profit = pyo.Objective(expr=trade + 65 * m.charge[30], sense=pyo.maximize)

# Made-up prices: 90 days of history, then 30 to trade in. Each day has a level that is forecast.
rng, shape = np.random.default_rng(0), 70 - 20 * np.cos(np.arange(24) * np.pi / 6)
usual = np.tile(shape, 122) + np.append(np.zeros(90), rng.normal(0, 4, 32)).repeat(24)
prices = usual + scipy.signal.lfilter([1], [1, -0.8], rng.normal(0, 10, len(usual)))

# The operation.
program = pyscpb.MultistageProgram.from_model(m, time=m.hours)
program.initial_state(m.start, m.charge)
process = pyscpb.Autoregressive.fit(prices[: 90 * 24], season=24)
result, charge, profit = None, 10.0, 0.0
for day in range(int(sys.argv[1]) if sys.argv[1:] else 30):
    midnight = 24 * (90 + day)
    yesterday = prices[midnight - 24 * bool(day) : midnight]
    process = process.given(yesterday, mean=usual[midnight : midnight + 30])
    program.random(m.price, process, replace=True)
    m.start = charge
    result = program.solve(gap=0.02, start=result, progress=False)
    for hour, price in enumerate(prices[midnight : midnight + 24], 1):
        metered = {f"charge[{hour - 1}]": charge} if hour > 1 else None
        now = program.decide(result, {f"price[{hour}]": price}, state=metered)
        profit += price * (now[f"sell[{hour}]"] - now[f"buy[{hour}]"])
        charge = 0.999 * now[f"charge[{hour}]"]  # the meter shows a loss that the model lacks
    print(f"Day {day + 1}: a gap of {result.gap:.1%}, and {profit:,.0f} earned so far")
