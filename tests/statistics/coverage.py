"""How often the whole `solve()` tells the truth: python -m tests.statistics.coverage [SEEDS]"""

import sys
from collections import Counter

from tests.statistics.known import PROBLEMS


def coverage(name, seeds):
    known, counts = PROBLEMS[name](), Counter()
    for seed in range(seeds):
        result = known.program.solve(seed=seed, progress=False)
        true = known.of(result)
        counts["gap_reached"] += result.status == "gap_reached"
        counts["gap holds"] += bool(abs(true - known.optimum) <= result.absolute_gap)
        counts["interval holds"] += bool(result.objective.low <= true <= result.objective.high)
    return counts


if __name__ == "__main__":
    for problem in sys.argv[2:] or PROBLEMS:
        print(
            problem, dict(coverage(problem, int(sys.argv[1]) if sys.argv[1:] else 200)), flush=True
        )
