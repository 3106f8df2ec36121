"""Random multistage programs with big-Ms, SOS sets and integer states, against an enumeration.

`python -m tests.differential.switched_programs COUNT SEED` checks COUNT programs, from SEED on.
Each is solved whole and by SDDP. Both policies are simulated on every path of the tree and on paths
off it, and each row is judged here, in the user's units, with every big-M read as an implication.

A plant meets a random demand from its stock, its own line and some suppliers. Once the integers are
fixed, each cost is convex in a difference of two stocks, with whole breakpoints. So some optimal
policy keeps whole stocks, and dynamic programming over those is exact.
"""

import itertools
import math
import sys
import time
import traceback
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pytest import approx

import pyscpb

LINES = ("setup", "opened", "opened before", "machines")
LARGEST, MACHINE, MOST_MACHINES = 6, 3, 4  # a demand on the tree; one machine's output
BREAKPOINTS = (0, 2, 5)
OFF_THE_TREE = 6  # paths
TOLERANCE = 1e-6  # absolute, and relative to a row's continuous terms


class Recipe:
    """Quantities are whole numbers here, and multiples of `unit` in the program."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.periods = range(1, rng.integers(2, 4) + 1)
        self.unit, self.sign = rng.choice([0.01, 1, 1, 100]), rng.choice([1, -1])
        self.big_m = 10.0 ** rng.choice([5, 6, 7, 8, 9, 9])
        self.line = LINES[rng.integers(len(LINES))]
        self.demands = np.sort(rng.choice(LARGEST + 1, 2, replace=False))
        self.initial = np.array([chance := rng.uniform(0.1, 0.9), 1 - chance])
        self.transition = np.tile(self.initial, (2, 1))
        self.is_chain = rng.random() < 0.25
        if self.is_chain:
            self.transition = rng.dirichlet([2, 2], 2)
        self.fixed, self.making = rng.integers(3, 25), rng.integers(1, 4, len(self.periods) + 1)
        self.holding = rng.choice([0.1, 0.5, 2])
        self.shortage = rng.choice([6, 15, 40]) if rng.random() < 0.75 else None
        self.storage = int(rng.integers(2, 9)) if rng.random() < 0.5 else None
        has_lot = self.line == "setup" and rng.random() < 0.4
        self.lot = int(rng.integers(2, 5)) * has_lot
        if self.lot and self.storage:
            self.storage += self.lot
        # Only one of two suppliers may deliver: a cheap small one, or one without a limit.
        self.suppliers = (rng.integers(1, 4), rng.integers(4, 9)) if rng.random() < 0.4 else None
        self.curve = (0, rng.integers(8, 14), rng.integers(14, 20)) if rng.random() < 0.3 else None
        # A permit, bought a period ahead, lifts a duty to cover the demand once more. The row reads
        # it as 1 if `waiver` is 1, and as 0 if that is -1.
        self.waiver = rng.choice([0, 0, 0, 1, -1])
        self.permit, self.ahead, self.late = rng.integers(2, 12), rng.integers(1, 4), 5

    def program(self):
        m, unit, big_m = pyo.ConcreteModel(), self.unit, self.big_m
        m.T = pyo.Set(initialize=self.periods)
        m.demand = pyo.Param(m.T, mutable=True, initialize=unit)
        m.rows, cost = pyo.ConstraintList(), 0

        def new(name, most=None, within=pyo.Reals):
            m.add_component(name, pyo.Var(m.T, bounds=(0, most), within=within))
            return m.component(name)

        stock, made = new("stock", self.storage and self.storage * unit), new("made")
        switch = new("switch", MOST_MACHINES if self.line == "machines" else 1, pyo.Integers)
        sources = [(made, self.making)]
        if self.shortage:
            sources.append((new("short"), self.shortage))
        if self.suppliers:
            sources += zip((new("small", 2 * unit), new("large")), self.suppliers, strict=True)
            m.either = pyo.SOSConstraint(m.T, rule=lambda m, t: [m.small[t], m.large[t]], sos=1)
        if self.curve:
            sources.append((new("bought"), 0))
            weights = [new(f"weight{k}") for k in range(3)]
            m.next = pyo.SOSConstraint(m.T, rule=lambda m, t: [w[t] for w in weights], sos=2)
        if self.waiver:
            permit, ahead, late = new("permit", 1, pyo.Integers), new("ahead"), new("late")
        for t in self.periods:
            supply = sum(each[t] for each, _ in sources) + (stock[t - 1] if t > 1 else 0)
            m.rows.add(stock[t] == supply - m.demand[t])
            cost += self.holding / unit * stock[t]
            for each, price in sources:
                cost += (price[t] if each is made else price) / unit * each[t]
            before = switch[t - 1] if t > 1 and self.line != "setup" else 0
            cost += self.fixed * (switch[t] - before)
            if t > 1 and self.line != "setup":
                m.rows.add(switch[t] >= before)
            if self.line == "machines":
                m.rows.add(made[t] <= MACHINE * unit * switch[t])
            elif self.line != "opened before":
                m.rows.add(made[t] <= big_m * switch[t])
            elif t > 1:
                m.rows.add(made[t] <= big_m * before)
            if self.lot:
                m.rows.add(made[t] >= self.lot * unit * switch[t])
            if self.curve:
                m.rows.add(sum(w[t] for w in weights) == 1)
                m.rows.add(m.bought[t] == unit * np.dot(BREAKPOINTS, [w[t] for w in weights]))
                cost += np.dot(self.curve, [w[t] for w in weights])
            if self.waiver:
                cost += (self.ahead * ahead[t] + self.late * late[t]) / unit
                cost += self.permit * (permit[t] if self.waiver > 0 else 1 - permit[t])
            if self.waiver and t > 1:
                held = permit[t - 1] if self.waiver > 0 else 1 - permit[t - 1]
                m.rows.add(ahead[t - 1] + late[t] >= m.demand[t] - big_m * held)
        m.cost = pyo.Objective(expr=self.sign * cost, sense=int(self.sign))
        program = pyscpb.MultistageProgram.from_model(m, time=m.T)
        values = self.demands * unit
        if self.is_chain:
            program.random(m.demand, pyscpb.MarkovChain(values, self.transition, self.initial))
        else:
            program.random(m.demand, pyscpb.Empirical(values, weights=self.initial))
        return program

    def supply_costs(self, t, capacity, least, top):
        """Return the least cost of each whole supply from 0 to `top`, over all sources."""
        amounts = np.arange(top + 1)
        each = [
            np.where((least <= amounts) & (amounts <= capacity), self.making[t] * amounts, np.inf)
        ]
        if self.shortage:
            each.append(self.shortage * amounts)
        if self.suppliers:
            each.append(np.where(amounts <= 2, *self.suppliers) * amounts)
        if self.curve:
            each.append(np.interp(amounts, BREAKPOINTS, self.curve, right=np.inf))
        total = each[0]
        for costs in each[1:]:
            total = np.array([(total[: k + 1] + costs[k::-1]).min() for k in amounts])
        return total

    def optimum(self):
        """Enumerate every whole stock and every value of the integers, in every period."""
        most = self.storage or (LARGEST + self.lot) * len(self.periods)
        supply_costs, stocks = cache(self.supply_costs), np.arange(most + 1)

        @cache
        def values(t, before, outcome):
            """The least cost from period t on, for each opening stock, once its demand is seen."""
            best, supplies = np.full(most + 1, np.inf), stocks - stocks[:, None]
            supplies = supplies + self.demands[outcome]
            for switch in range(before, (MOST_MACHINES if self.line == "machines" else 1) + 1):
                is_on = (before or t == 1) if self.line == "opened before" else switch
                capacity = MACHINE * switch if self.line == "machines" else math.inf if is_on else 0
                costs = supply_costs(t, capacity, self.lot * switch, most + LARGEST)
                total = np.where(supplies >= 0, costs[supplies], np.inf) + self.holding * stocks
                if t < self.periods[-1]:
                    kept = 0 if self.line == "setup" else switch
                    total += sum(
                        chance * values(t + 1, kept, k)
                        for k, chance in enumerate(self.transition[outcome])
                    )
                best = np.minimum(best, self.fixed * (switch - before) + total.min(axis=1))
            return best

        total, chances = self.initial @ [values(1, 0, k)[0] for k in range(2)], self.initial
        for _ in self.periods[1:] if self.waiver else ():
            ahead = np.arange(LARGEST + 1)[:, None]
            late = (self.demands - ahead).clip(min=0) @ self.transition.T
            total += chances @ (self.ahead * ahead + self.late * late).min(axis=0).clip(
                max=self.permit
            )
            chances = chances @ self.transition
        return total

    def paths(self):
        """Return the demands of the tree's paths and then of others, and the former's chances."""
        tree = np.array(list(itertools.product(range(2), repeat=len(self.periods))))
        chances = self.initial[tree[:, 0]] * self.transition[tree[:, :-1], tree[:, 1:]].prod(axis=1)
        others = self.rng.uniform(0, LARGEST, (OFF_THE_TREE, len(self.periods)))
        others *= self.rng.choice([1e-3, 1, 1, 10], others.shape)
        others[::2, 0] = self.demands[0]
        return np.vstack([self.demands[tree], others]) * self.unit, chances

    def cost_of(self, demands, rows):
        """Assert each constraint on one path, whose `rows` are its periods. Return its cost."""
        unit, cost, last = self.unit, 0.0, Counter()

        def at_most(small, large):
            assert sum(small) - sum(large) <= TOLERANCE * (1 + sum(map(abs, small + large))), rows

        for t, demand, row in zip(self.periods, demands, rows, strict=False):
            now = Counter(row)
            supply = [now[name] for name in ("made", "short", "small", "large", "bought")]
            at_most([*supply, last["stock"]], [demand, now["stock"]])
            at_most([demand, now["stock"]], [*supply, last["stock"]])
            assert min(row.values()) >= 0 and now["small"] <= 2 * unit
            assert now["stock"] <= (self.storage or math.inf) * unit
            assert now["switch"] in range(MOST_MACHINES + 1 if self.line == "machines" else 2)
            before = 0 if self.line == "setup" else last["switch"]
            assert now["switch"] >= before and now["permit"] in (0, 1)
            if self.line == "machines":
                at_most([now["made"]], [MACHINE * unit * now["switch"]])
            elif not ((before or t == 1) if self.line == "opened before" else now["switch"]):
                at_most([now["made"]], [])
            at_most([self.lot * unit * now["switch"]], [now["made"]])
            at_most([min(now["small"], now["large"])], [])
            prices = self.making[t], self.shortage or 0, *(self.suppliers or (0, 0)), 0
            cost += (np.dot(prices, supply) + self.holding * now["stock"]) / unit
            cost += self.fixed * (now["switch"] - before)
            if self.curve:
                weights = [now[f"weight{k}"] for k in range(3)]
                at_most([min(weights[0], weights[2])], [])
                for pair in (
                    [weights, [1]],
                    [list(unit * np.multiply(BREAKPOINTS, weights)), [now["bought"]]],
                ):
                    at_most(*pair)
                    at_most(*pair[::-1])
                cost += np.dot(self.curve, weights)
            if self.waiver:
                if t > 1 and last["permit"] != (self.waiver > 0):
                    at_most([demand], [last["ahead"], now["late"]])
                cost += (self.ahead * now["ahead"] + self.late * now["late"]) / unit
                cost += self.permit * (now["permit"] == (self.waiver > 0))
            last = now
        return cost if len(rows) == len(self.periods) else math.inf

    @property
    def can_fail(self):
        """Whether an earlier decision, or a demand off the tree, can leave a period infeasible."""
        is_limited = self.line in ("opened before", "machines")
        return is_limited and not (self.shortage or self.suppliers)


def simulated_costs(recipe, program, result, demands):
    columns = [f"demand[{t}]" for t in recipe.periods]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The policy fails on")
        table = program.simulate(result, scenarios=pd.DataFrame(demands, columns=columns))
    rows = table.drop(columns=["path", "stage", "demand", "objective"]).to_dict("records")
    costs, count = [], len(recipe.periods)
    for k, path in enumerate(demands):
        own = rows[k * count : (k + 1) * count]
        costs.append(recipe.cost_of(path, [row for row in own if not math.isnan(row["stock"])]))
    return np.array(costs)


def check(seed):
    """Return counts of what was checked, or raise at the first fault."""
    recipe, counts = Recipe(seed), Counter(programs=1)
    optimum, program, (demands, chances) = recipe.optimum(), recipe.program(), recipe.paths()
    graph = program._compile()
    program._compile = lambda *_: graph  # which takes half of the time otherwise
    slack = 1e-5 * (1 + optimum)
    for method in ("extensive", "sddp"):
        try:
            result = program.solve(method, gap=0, max_samples=300, workers=1)
        except pyscpb.InfeasibleError:
            # Cuts from the relaxation need not keep a policy feasible in whole numbers.
            assert method == "sddp" and recipe.can_fail
            counts["without a policy by SDDP"] += 1
            continue
        assert result.method == method
        costs = simulated_costs(recipe, program, result, demands)
        assert recipe.can_fail or np.isfinite(costs).all()
        counts.update({"paths": len(costs), "paths that fail openly": int(np.isinf(costs).sum())})
        cost, bound = chances @ costs[: len(chances)], recipe.sign * result.details["bound"]
        assert bound <= optimum + slack and cost >= optimum - slack, (bound, optimum, cost)
        if math.isinf(cost):
            assert method == "sddp" and result.objective.infeasible > 0
            counts["policies by SDDP that fail on the tree"] += 1
            continue
        assert recipe.sign * result.objective.mean == approx(cost, abs=slack)
        assert cost - optimum <= result.absolute_gap + slack
        if method == "extensive":
            assert (cost, bound) == approx((optimum, optimum), abs=slack)
        counts["bounds"] += 1
    return counts


def main(count, first):
    totals = Counter(wrong=0)
    for seed in range(first, first + count):
        try:
            totals.update(check(seed))
        except Exception:
            totals["wrong"] += 1
            print(seed, traceback.format_exc(limit=-2), flush=True)
    print(f"{time.process_time():.0f} s: {dict(totals)}")
    return int(totals["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
