"""One model for two stages and for many, with each hazard as an option, and its true costs.

A stock is chosen at the start, and costs 1 a unit in each period. What a period's demand exceeds
it by is bought. The periods share nothing but the stock, so the cost of any policy follows from
its first decision, by enumerating one period's scenarios.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyscpb
from pyscpb.core.stage.requirements import ConstraintType, Kind
from pyscpb.reformulation.risk.measure import RiskMeasure

MOST_STOCK, PRICE = 12, 4.0
BIG_M, LOW_PRICE, FEE = 1e9, 1.5, 4.0  # a switch that costs the fee opens a cheaper source
DAMAGE = 2e4  # units of shortage, for each unit that the stock lacks of its most in an outage
MOST_BOUGHT = 2  # where the demand's upper end is a hazard
MARKET = 0.01  # the spread of a log process, which is too small to hide a hazard
TAIL = 0.25  # the share of scenarios that CVaR averages
CELLS = 200  # to a unit of a continuous demand. Their midpoints give a mean to six digits


@dataclass(frozen=True)
class WorstQuarter(RiskMeasure):
    """CVaR without its extensive form, which only the risk-adjusted route can solve."""

    def adjusted_probabilities(self, costs, probabilities):
        order, found = np.argsort(-costs), np.zeros(len(costs))
        found[order] = np.diff((probabilities[order].cumsum() / TAIL).clip(max=1), prepend=0)
        return found


def cvar(values, probabilities):
    """Rockafellar and Uryasev's formula, at the value at risk."""
    order = np.argsort(values)
    at_risk = values[order][probabilities[order].cumsum().searchsorted(1 - TAIL)]
    return at_risk + probabilities @ (values - at_risk).clip(min=0) / TAIL


@dataclass(frozen=True)
class Reserve:
    # What a route needs
    periods: int = 1  # with more, the program has many stages
    listed: bool = False  # the demand is rounded up, so that it has few values
    whole_stock: bool = False
    whole_recourse: bool = False
    risk: RiskMeasure | None = None
    service: Kind | None = None  # the kind of constraint on the shortage
    market: str = ""  # a log process of mean 1, as the stock's "price" or as a "fee" in a row
    discount: float = 0.0  # at which the periods repeat for ever
    # The hazards
    switch: bool = False  # a big-M on a binary of each period if recourse is whole, or of the start
    outage: float = 0.0  # its probability in each period
    must_serve: bool = False  # little can be bought, and the demand seldom nears its upper end
    top: int = 10  # that end

    @property
    def has_contract(self):
        return self.switch and not self.whole_recourse

    @property
    def demand(self):
        return stats.beta(1, 6 if self.must_serve else 1, scale=self.top)

    def program(self):
        m = pyo.ConcreteModel()
        bought = pyo.NonNegativeIntegers if self.whole_recourse else pyo.NonNegativeReals
        m.T = pyo.RangeSet(self.periods)
        m.demand = pyo.Param(m.T, mutable=True, initialize=1)
        m.stock = pyo.Var(
            within=pyo.Integers if self.whole_stock else pyo.Reals, bounds=(0, MOST_STOCK)
        )
        m.bought = pyo.Var(m.T, within=bought, bounds=(0, MOST_BOUGHT if self.must_serve else None))
        first, cost = [m.stock], sum(m.stock + PRICE * m.bought[t] for t in m.T)
        supplied = {t: m.bought[t] for t in m.T}
        if self.switch:
            m.cheap = pyo.Var(m.T, within=bought)
            m.on = (
                pyo.Var(within=pyo.Binary) if self.has_contract else pyo.Var(m.T, within=pyo.Binary)
            )
            on = {t: m.on if self.has_contract else m.on[t] for t in m.T}
            m.switch = pyo.Constraint(m.T, rule=lambda m, t: m.cheap[t] <= BIG_M * on[t])
            first += [m.on] * self.has_contract
            cost += sum(FEE * on[t] + LOW_PRICE * m.cheap[t] for t in m.T)
            supplied = {t: m.bought[t] + m.cheap[t] for t in m.T}
        m.met = pyo.Constraint(m.T, rule=lambda m, t: m.stock + supplied[t] >= m.demand[t])
        short = supplied[1]
        if self.outage:
            m.outage = pyo.Param(m.T, mutable=True, initialize=0)
            m.down = pyo.Var(m.T, within=pyo.NonNegativeReals)
            m.bridged = pyo.Constraint(
                m.T, rule=lambda m, t: m.stock + m.down[t] >= MOST_STOCK * m.outage[t]
            )
            cost += PRICE * DAMAGE * sum(m.down.values())
            short += DAMAGE * m.down[1]
        if self.market:
            m.market = pyo.Param(m.T, mutable=True, initialize=1)
        if self.market == "price":
            cost += sum((m.market[t] - 1) * m.stock for t in m.T)
        elif self.market == "fee":
            m.paid = pyo.Var(m.T)
            m.due = pyo.Constraint(m.T, rule=lambda m, t: m.paid[t] >= m.market[t] - 1)
            cost += sum(m.paid.values())
        m.cost = pyo.Objective(expr=cost)
        if self.service == "chance":
            m.service = pyo.Constraint(expr=m.demand[1] <= m.stock)
        elif self.service:
            m.service = pyo.Constraint(expr=short <= self.limit)

        if self.periods == 1:
            program = pyscpb.TwoStageProgram.from_model(m, first)
        else:
            program = pyscpb.MultistageProgram.from_model(m, time=m.T)
        demand = self.demand
        if self.listed:
            values, probabilities = self._demands()
            demand = pyscpb.Empirical(values, weights=probabilities)
        program.random(m.demand, demand)
        if self.outage:
            program.random(m.outage, stats.bernoulli(self.outage))
        if self.market:
            means = np.exp(-(MARKET**2) / 2 * np.cumsum(0.25 ** np.arange(self.periods)))
            program.random(
                m.market, pyscpb.Autoregressive(means, 0.5, stats.norm(0, MARKET), log=True)
            )
        if self.discount:
            program.repeat(self.discount)
        if self.service == "mean":
            program.expectation_constraint(m.service)
        elif self.service == "cvar":
            program.cvar_constraint(m.service, 1 - TAIL)
        elif self.service == "chance":
            program.chance_constraint(m.service, self.limit)
        elif self.service == "shortfall":  # only SMPS files declare it
            program._definition.add_requirement(m.service, ConstraintType("shortfall"))
        return program

    # --- The truth ---

    def cost_in(self, decision, demand, outage=0.0, market=1.0):
        """The cost of one period under the best recourse, which is infinite if there is none."""
        short, down = self._shortages(decision["stock"], demand, outage)
        cost = PRICE * short
        if self.has_contract and decision["on"]:
            cost = FEE + LOW_PRICE * short
        elif self.switch and self.whole_recourse:
            cost = np.minimum(cost, FEE + LOW_PRICE * short)
        if self.must_serve:
            cost = np.where(short > MOST_BOUGHT + 1e-5, np.inf, cost)
        cost = cost + (market - 1) * (decision["stock"] if self.market == "price" else 1)
        return decision["stock"] + cost + PRICE * down

    def cost(self, decision):
        """The objective of a decision, or of a policy that begins with it."""
        demands, outages, probabilities = self._scenarios
        costs = self.cost_in(decision, demands, outages)
        if self.cost_in(decision, self.top) == np.inf:
            return np.inf
        each = cvar(costs, probabilities) if self.risk else probabilities @ costs
        return self.periods * each / (1 - self.discount)

    def level(self, stock, side=None):
        """What the service constraint measures. A shortfall counts from its row's `side`."""
        if self.service == "chance":
            return float(self.demand.cdf(stock))
        demands, outages, probabilities = self._scenarios
        short = sum(self._shortages(stock, demands, outages))
        if self.service == "shortfall":
            short = (short - (self.limit if side is None else side)).clip(min=0)
        return float(
            cvar(short, probabilities) if self.service == "cvar" else probabilities @ short
        )

    @property
    def least_stock(self):
        """The stock at which the service level is just met. It hides no other hazard."""
        if self.service is None:
            return 0
        if self.must_serve:
            return 3
        return 10.5 if self.outage and self.service != "chance" else 9

    @cached_property
    def limit(self):
        if self.service == "shortfall":  # the row's side is its limit too
            return optimize.brentq(lambda side: self.level(self.least_stock, side) - side, 0, 99)
        return self.level(self.least_stock)

    @cached_property
    def optimum(self):
        """The least cost on a grid of stocks, which holds every kink and every smooth minimum."""
        step = 1 if self.whole_stock else 0.5
        stocks = np.arange(self.least_stock, MOST_STOCK + step, step)
        return min(self.cost({"stock": stock, "on": on}) for stock in stocks for on in (0, 1))

    def _shortages(self, stock, demand, outage):
        short = np.maximum(demand - stock, 0)
        short = np.ceil(short - 1e-9) if self.whole_recourse else short
        return short, DAMAGE * outage * (MOST_STOCK - stock)

    def _demands(self):
        edges = np.linspace(0, self.top, 1 + self.top * (1 if self.listed else CELLS))
        values = edges[1:] if self.listed else (edges[:-1] + edges[1:]) / 2
        return values, -np.diff(self.demand.sf(edges))

    @cached_property
    def _scenarios(self):
        values, probabilities = self._demands()
        outages = np.repeat([0, 1], len(values))
        return np.tile(values, 2), outages, np.kron([1 - self.outage, self.outage], probabilities)
