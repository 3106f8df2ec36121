"""How often a multistage run tells the truth: python -m tests.statistics.policies [SEEDS [NAME]]"""

import sys
from collections import Counter
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import scipy.stats

from models import inventory
from pyscpb.multistage.lone_price import LonePrice
from tests.multistage import for_ever, reserves
from tests.multistage.known import (
    DEMAND,
    NEWSVENDORS_OPTIMUM,
    inventory_optimum,
    newsvendors,
    period_cost,
)
from tests.multistage.markets import Battery

PERIODS = 4
GAPS = {"units": 0.02, "linear_price": 0.03, "log_price": 0.03, "hindsight": 0.1}
NAMES = ("inventory", "poisson_count", "mixture", "two_outages", "for_ever", *GAPS)


def true_cost(program, result):
    """Return the cost of the policy, which orders up to a level in each period, by quadrature.

    A demand of 1,000 takes the stock below any level, so that the next order shows it.
    """
    found = program.decide(result, {"demand": [1000] * PERIODS})
    levels = [found.get(f"stock[{t}]", 0) + found[f"order[{t + 1}]"] for t in range(PERIODS)]
    demands = DEMAND.ppf((np.arange(500) + 0.5) / 500)
    stock, total = np.zeros(1), 0.0
    for level in levels:
        filled = np.quantile(np.maximum(stock, level), (np.arange(2000) + 0.5) / 2000)
        total, stock = total + period_cost(filled).mean(), (filled[:, None] - demands).ravel()
    return total


def newsvendors_cost(program, result):
    """Return the cost of the levels that the policy orders up to. No stock is left above them."""
    found = program.decide(result, {"demand": {(i, t): 1000 for i in range(6) for t in (1, 2, 3)}})
    scores = (
        np.array([value - 100 for name, value in found.items() if name.startswith("order")]) / 15
    )
    short = scipy.stats.norm.pdf(scores) - scores * scipy.stats.norm.sf(scores)
    return 15 * (scores + 5 * short).sum()


def problem(name):
    """Return a program, the function that gives a result's true cost, and the optimum."""
    if name == "inventory":
        program = inventory.build(PERIODS)
        return program, lambda result: true_cost(program, result), inventory_optimum(PERIODS)
    if name == "units":
        program = newsvendors()
        return program, lambda result: newsvendors_cost(program, result), NEWSVENDORS_OPTIMUM
    if name in ("linear_price", "log_price", "hindsight"):
        market = Battery(PERIODS, log=name != "linear_price")
        program = market.program()
        return program, lambda result: -market.true_profit(program, result), -market.optimum
    if name == "for_ever":
        program, optimum = for_ever.inventory()[1], for_ever.INVENTORY_OPTIMUM
        return program, lambda result: for_ever.inventory_cost(result["order[1]"]), optimum
    known = reserves.PROBLEMS[name]()
    return known.program, lambda result: known.cost(result["reserve"]), known.optimum


def coverage(name, seeds):
    (program, truth_of, optimum), counts = problem(name), Counter()
    for seed in range(seeds):
        # Without its sure bound, a log price gets the one that several series get.
        with (
            patch.object(LonePrice, "of", lambda _: None) if name == "hindsight" else nullcontext()
        ):
            result = program.solve(gap=GAPS.get(name, 0.01), seed=seed, workers=1, progress=False)
        truth, gap = truth_of(result), result.absolute_gap
        sign = 1 if result.sense == "minimize" else -1
        counts["gap_reached"] += result.status == "gap_reached"
        counts["gap holds"] += gap is not None and bool(truth - optimum <= gap)
        counts["bound holds"] += gap is not None and bool(sign * result.details["bound"] <= optimum)
        counts["interval holds"] += bool(
            result.objective.low <= sign * truth <= result.objective.high
        )
    return dict(counts)


if __name__ == "__main__":
    for name in sys.argv[2:] or NAMES:
        print(name, coverage(name, int(sys.argv[1]) if sys.argv[1:] else 200), flush=True)
