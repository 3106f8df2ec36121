"""The farmer of Birge and Louveaux, "Introduction to Stochastic Programming", section 1.1.

500 acres are planted before the yields are known. Afterwards the farmer buys what the cattle
still need and sells the rest. Quantities are in tons, and the objective is cost less revenue in
dollars.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
import scipy.stats

import pyscpb

CROPS = ["wheat", "corn", "beets"]
MEAN_YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}  # tons an acre
PLANTING_COST = {"wheat": 150, "corn": 230, "beets": 260}  # dollars an acre
SELLING_PRICE = {"wheat": 170, "corn": 150, "beets": 36}
BUYING_PRICE = {"wheat": 238, "corn": 210}
FEED = {"wheat": 200, "corn": 240}
BEET_QUOTA, PRICE_ABOVE_QUOTA = 6000, 10
TEXTBOOK_HARVESTS = (0.8, 1.0, 1.2)  # equally likely multiples of the mean yields


def deterministic(harvest: float = 1.0) -> pyo.ConcreteModel:
    """The model for one known harvest, a multiple of the mean yields."""
    model = pyo.ConcreteModel()
    yields = {crop: harvest * MEAN_YIELD[crop] for crop in CROPS}
    model.yields = pyo.Param(CROPS, mutable=True, initialize=yields)
    model.acres = pyo.Var(CROPS, within=pyo.NonNegativeReals)
    model.sold = pyo.Var(CROPS, within=pyo.NonNegativeReals)
    model.bought = pyo.Var(list(FEED), within=pyo.NonNegativeReals)
    model.above_quota = pyo.Var(within=pyo.NonNegativeReals)

    model.land = pyo.Constraint(expr=sum(model.acres[crop] for crop in CROPS) <= 500)
    model.feed = pyo.Constraint(
        list(FEED), rule=lambda m, c: m.yields[c] * m.acres[c] + m.bought[c] - m.sold[c] >= FEED[c]
    )
    model.beets = pyo.Constraint(
        expr=model.sold["beets"] + model.above_quota <= model.yields["beets"] * model.acres["beets"]
    )
    model.quota = pyo.Constraint(expr=model.sold["beets"] <= BEET_QUOTA)
    model.cost = pyo.Objective(
        expr=sum(PLANTING_COST[crop] * model.acres[crop] for crop in CROPS)
        + sum(BUYING_PRICE[crop] * model.bought[crop] for crop in FEED)
        - sum(SELLING_PRICE[crop] * model.sold[crop] for crop in CROPS)
        - PRICE_ABOVE_QUOTA * model.above_quota
    )
    return model


def build(correlation: float = 0.7, textbook: bool = False) -> pyscpb.TwoStageProgram:
    """Correlated yields, each uniform within 20% of its mean.

    `textbook=True` takes the book's three harvests instead, for which the optimum is −108,390.
    """
    model = deterministic()
    program = pyscpb.TwoStageProgram.from_model(model, first_stage=[model.acres])
    means = [MEAN_YIELD[crop] for crop in CROPS]
    if textbook:
        program.random(model.yields, pyscpb.Empirical(np.outer(TEXTBOOK_HARVESTS, means)))
    else:
        marginals = [scipy.stats.uniform(0.8 * mean, 0.4 * mean) for mean in means]
        program.random(model.yields, pyscpb.GaussianCopula(marginals, correlation))
    return program
