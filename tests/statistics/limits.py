"""How often limits are kept: python -m tests.statistics.limits [SEEDS [NAME ...]]"""

import sys
from collections import Counter

import numpy as np
import scipy.stats

from tests.twostage.service_levels.stocks import NORMAL, shop, shortage, stock_for, stocks

_CVAR = 100 + 20 * scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.95)) / 0.05

# Each has its program, whether a decision truly meets the limit, and the optimum.
PROBLEMS = {
    "mean": (
        lambda: shop(2).asking("expectation", "mean"),
        lambda x: (shortage(x) <= 2).all(),
        2 * stock_for(2),
    ),
    "cvar": (lambda: shop(2).asking("cvar", "covered"), lambda x: (x >= _CVAR).all(), 2 * _CVAR),
    "chance": (
        lambda: shop(2).asking("chance", "none_short"),
        lambda x: NORMAL.cdf(x).prod() >= 0.95,
        2 * NORMAL.ppf(np.sqrt(0.95)),
    ),
}


def coverage(name, seeds):
    build, holds, optimum = PROBLEMS[name]
    program, counts = build(), Counter()
    for seed in range(seeds):
        result = program.solve(gap=0.005, seed=seed, progress=False)
        counts["gap_reached"] += result.status == "gap_reached"
        counts["limit holds"] += bool(holds(stocks(result)))
        counts["gap holds"] += bool(stocks(result).sum() - optimum <= (result.absolute_gap or -1))
    return counts


if __name__ == "__main__":
    for name in sys.argv[2:] or PROBLEMS:
        print(name, dict(coverage(name, int(sys.argv[1]) if sys.argv[1:] else 200)), flush=True)
