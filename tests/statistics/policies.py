"""How often a multistage run tells the truth: python -m tests.statistics.policies [SEEDS]"""

import sys
from collections import Counter

import numpy as np

from models import inventory
from tests.multistage.known import DEMAND, inventory_optimum, period_cost

PERIODS = 4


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


def coverage(seeds):
    program, optimum, counts = inventory.build(PERIODS), inventory_optimum(PERIODS), Counter()
    for seed in range(seeds):
        result = program.solve(seed=seed, progress=False)
        truth = true_cost(program, result)
        counts["gap_reached"] += result.status == "gap_reached"
        counts["gap holds"] += bool(
            truth - optimum <= result.absolute_gap and result.details["bound"] <= optimum
        )
        counts["interval holds"] += bool(result.objective.low <= truth <= result.objective.high)
    return dict(counts)


if __name__ == "__main__":
    print(coverage(int(sys.argv[1]) if sys.argv[1:] else 200))
