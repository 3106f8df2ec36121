"""The kernel against HiGHS on random LPs: python -m tests.solvers.kernel.differential [END [FIRST]]

Each LP is drawn with moderate numbers, and SciPy's HiGHS solves it in that form. The kernel may get
it in other units, which are powers of 2 and so change no optimal value. The expected values thus
hold however badly the kernel's copy is scaled.
"""

import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from pyscpb.solvers.simplex.kernel import StartBasis, kernel_for
from tests.solvers.stages import INF, stage

FAMILIES = ("plain", "degenerate", "badly scaled", "big M", "blocks", "large")
INPUTS, FEATURES, SCENARIOS = 2, 3, 3
AGREEMENT = 1e-7  # HiGHS's own tolerance


@dataclass
class RandomLP:
    """Each array has a last axis for its base and its slopes in the features."""

    seed: int

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.family = FAMILIES[self.seed % len(FAMILIES)]
        self.integral = self.family == "degenerate" or rng.random() < 0.3
        most = 90 if self.family == "large" else 14
        rows, variables = rng.integers(1, most), rng.integers(1, 2 * most)
        own = self.numbers(rows, variables) * (rng.random((rows, variables)) < 0.05 + 3 / rows)
        if self.family == "blocks":
            rows, variables = 50, 90
            same = rng.integers(0, 6, (rows, 1)) == rng.integers(0, 6, variables)
            own = self.numbers(rows, variables) * same * (rng.random(same.shape) < 0.4)
        inside = self.numbers(variables)
        lower, upper = self.around(inside)
        row_lower, row_upper = self.around(own @ inside)
        cost = self.bounded_cost(lower, upper)
        if self.integral:  # ties abound
            cost *= rng.random(variables) < 0.5
        if rng.random() < 0.85:  # penalties make every scenario feasible
            own = np.hstack([own, np.eye(rows), -np.eye(rows)])
            cost = np.append(cost, np.full(2 * rows, rng.choice([3.0, 20.0, 1000.0])))
            lower, upper = np.append(lower, [0] * 2 * rows), np.append(upper, [INF] * 2 * rows)
        links = self.numbers(rows, INPUTS) * (rng.random((rows, INPUTS)) < 0.4)
        self.cost = self.random(np.append(self.numbers(INPUTS), cost), rng.choice([0, 0.3]))
        self.matrix = np.hstack(
            [
                self.random(links, rng.choice([0, 0.5])),
                self.random(own, rng.choice([0, 0, 0, 0.1]) * (own != 0)),
            ]
        )
        self.lower, self.upper = self.random_sides(lower, upper, rng.choice([0, 0.3]))
        self.row_lower, self.row_upper = self.random_sides(row_lower, row_upper, 0.6)
        self.units, self.factors = np.ones(len(self.cost)), np.ones(rows + 1)
        if self.family == "big M":
            self.add_big_m()
        if self.family == "badly scaled":
            span = rng.choice([7, 14, 20])
            self.units[INPUTS:] = 2.0 ** rng.integers(-span, span + 1, len(lower))
            self.factors = 2.0 ** rng.integers(-span, span + 1, rows + 1)

    def numbers(self, *shape):
        return (
            self.rng.integers(-2, 3, shape) * 1.0 if self.integral else self.rng.normal(size=shape)
        )

    def around(self, centre):
        """Free, one-sided, boxed and fixed ranges that hold the centre."""
        below, above = np.abs(self.numbers(2, len(centre)))
        kind = self.rng.choice(5, len(centre), p=[0.07, 0.38, 0.15, 0.27, 0.13])
        lower = np.choose(kind, [-INF, centre - below, -INF, centre - below, centre])
        upper = np.choose(kind, [INF, INF, centre + above, centre + above, centre])
        return lower, upper

    def bounded_cost(self, lower, upper):
        """Most costs point to a bound, so that few of the LPs are unbounded."""
        cost = self.numbers(len(lower))
        endless = np.where(cost > 0, lower == -INF, upper == INF)
        turned = np.where((lower == -INF) & (upper == INF), 0.0, -cost)
        return np.where(endless & (self.rng.random(len(cost)) > 1 / len(cost)), turned, cost)

    def random(self, base, chance):
        chosen = (self.rng.random(base.shape) < chance) & np.isfinite(base)
        slopes = self.numbers(*base.shape, FEATURES) * chosen[..., None] / 2
        return np.concatenate([base[..., None], slopes], axis=-1)

    def random_sides(self, lower, upper, chance):
        """Both sides move together, so they never cross."""
        shift = self.random(np.zeros(len(lower)), chance)
        sides = [shift * np.isfinite(side)[:, None] for side in (lower, upper)]
        sides[0][:, 0], sides[1][:, 0] = lower, upper
        return sides

    def add_big_m(self):
        """A variable fixed at zero with huge coefficients, in rows scaled down to hide the rest."""
        self.big_m = 2.0 ** self.rng.integers(20, 45) * (self.rng.random(len(self.matrix)) < 0.5)
        if self.rng.random() < 0.5:
            self.factors[:-1] = 1 / np.maximum(self.big_m, 1.0)

    def stage(self):
        cost, lower, upper, matrix, units = (
            self.cost,
            self.lower,
            self.upper,
            self.matrix,
            self.units,
        )
        if self.family == "big M":
            zero, column = np.zeros((1, 1 + FEATURES)), self.random(self.big_m[:, None], 0)
            cost, lower, upper = (np.vstack([each, zero]) for each in (cost, lower, upper))
            matrix, units = np.hstack([matrix, column]), np.append(units, 1.0)
        plain = stage(cost, lower, upper, matrix, self.row_lower, self.row_upper)
        return plain.rescaled(units, self.factors)

    def optimum(self, inputs, features):
        """The value by HiGHS, or None if there is no optimum."""
        ones = np.append(1.0, features)
        cost, matrix = self.cost @ ones, self.matrix @ ones
        shift = matrix[:, :INPUTS] @ inputs
        sides = self.row_lower @ ones - shift, self.row_upper @ ones - shift
        found = scipy.optimize.milp(
            cost[INPUTS:],
            constraints=scipy.optimize.LinearConstraint(matrix[:, INPUTS:], *sides),
            bounds=scipy.optimize.Bounds(self.lower @ ones, self.upper @ ones),
            options={"presolve": False},
        )
        return found.fun + cost[:INPUTS] @ inputs if found.status == 0 else None


def check(seed):
    """Count the scenarios of one LP by their outcome. A wrong answer raises AssertionError.

    The first point starts from the mean scenario's basis, and the others from each scenario's own.
    """
    lp, counts = RandomLP(seed), Counter()
    posed = lp.stage()
    features, points = lp.numbers(SCENARIOS, FEATURES), lp.numbers(3, INPUTS)
    points[1] = points[0] + 0.01 * lp.rng.normal(size=INPUTS)
    expected = np.array([[lp.optimum(x, row) for row in features] for x in points], dtype=float)
    kernel = kernel_for(posed)
    if kernel.solve(points[0], features.mean(axis=0)) is not None:
        kernel.begin_at(StartBasis(kernel.last_basis))
    bases = np.zeros((SCENARIOS, posed.variables + posed.rows), dtype=np.int8)
    for point, optima in zip(points, expected, strict=True):
        answers = kernel.solve_many(point, features, bases)
        bases = answers.bases
        counts["with an optimum"] += int(np.isfinite(optima).sum())
        counts["without"] += int(np.isnan(optima).sum())
        for row in np.flatnonzero(answers.proved):
            counts["proved"] += 1
            value, slope = (
                each[row] / lp.factors[-1] for each in (answers.values, answers.subgradients)
            )
            tolerance = AGREEMENT * (1 + abs(optima[row]))
            assert abs(value - optima[row]) <= tolerance, f"seed {seed}: {value} ≠ {optima[row]}"
            excess = value + (points - point) @ slope - expected[:, row]
            allowed = tolerance + AGREEMENT * np.abs(expected[:, row])
            assert not (excess > allowed).any(), f"seed {seed}: a cut is too high by {excess}"
    return counts


def check_all(seeds):
    counts = {family: Counter() for family in FAMILIES}
    for seed in seeds:
        counts[FAMILIES[seed % len(FAMILIES)]] += check(seed)
    return counts


if __name__ == "__main__":
    end = int(sys.argv[1]) if sys.argv[1:] else 10_000
    first = int(sys.argv[2]) if sys.argv[2:] else 0
    for family, counted in check_all(range(first, end)).items():
        print(family, dict(counted))
