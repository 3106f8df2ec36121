"""The smallest samples with which mpi-sppy certifies a gap.

The search works out the same estimator on the same scenarios, without Pyomo.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from scipy import stats

from tests.benchmarks.instances import INSTANCES, problem
from tests.benchmarks.ours import CORES
from tests.benchmarks.peers.extensive import ALGORITHMS, sample, solve

BATCHES, CONFIDENCE = 10, 0.95
_CANDIDATES = (1, 2, 4)  # times the batch size; a larger one costs more than doubling the batches
_PIECE = 16  # scenarios that are valued in one model


def gap_bound(gaps):
    """mpi-sppy's formula."""
    quantile = stats.t.ppf(CONFIDENCE, len(gaps) - 1)
    return float(np.mean(gaps) + quantile * np.std(gaps) / np.sqrt(len(gaps)))


def search(name, seconds):
    """Double the batch size until the gap is certified.

    After `seconds` the first size that is not ruled out is returned, with `certifies` false.
    """
    model, target = problem(name), INSTANCES[name].gap * INSTANCES[name].optimum
    end, algorithm, size = time.perf_counter() + seconds, ALGORITHMS[0], 2

    @cache
    def optimum(size, number):
        left = end - time.perf_counter()
        found = left > 0 and solve(model, sample(model, size, number), algorithm, seconds=left)
        if not found:
            raise TimeoutError
        return found

    def gap(decision, size, number):
        pieces = np.split(sample(model, size, number), max(size // _PIECE, 1))
        cost = np.mean([solve(model, piece, fixed=decision)[0] for piece in pieces])
        return max(cost - optimum(size, number)[0], 0.0)

    def certifies(candidate):
        decision, gaps = optimum(candidate, 0)[1], []
        for first in range(1, BATCHES + 1, CORES):
            numbers = range(first, first + CORES)
            gaps += pool.map(lambda number: gap(decision, size, number), numbers)
            if _least_bound(gaps) > target:
                return False
        return True

    with ThreadPoolExecutor(CORES) as pool:
        while True:
            algorithm = _faster(model, size)
            for candidate in (factor * size for factor in _CANDIDATES):
                found = {"candidate": candidate, "batch": size, "algorithm": algorithm}
                try:
                    if certifies(candidate):
                        return {**found, "certifies": True}
                except TimeoutError:
                    return {**found, "certifies": False}
            size *= 2


def _least_bound(gaps):
    """The bound if the other batches turn out at their best, which is when they are all equal."""
    rest = BATCHES - len(gaps)
    return min(gap_bound([*gaps, *[gap] * rest]) for gap in np.linspace(0, max(gaps), 100))


def _faster(model, size):
    """The algorithm for batches of this size."""
    if model.second.kind != "linear":
        return "ipopt"
    times = {}
    for algorithm in reversed(ALGORITHMS):
        start = time.process_time()
        limit = 2 * min(times.values(), default=np.inf)
        solve(model, sample(model, size, 1), algorithm, seconds=limit)
        times[algorithm] = time.process_time() - start
    return min(times, key=times.get)
