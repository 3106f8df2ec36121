"""SCPB's iterates against the paper's formulas, worked out apart from the product."""

import math
from collections import Counter
from fractions import Fraction
from itertools import islice, takewhile

import numpy as np
import pytest

from pyscpb.twostage.sa import scpb


def distance_oracle(targets):
    """F(x, ξ) = ‖x − ξ‖₁, for one ξ after another."""
    draws = iter(targets)

    def oracle(x):
        offset = x - np.array(next(draws), dtype=float)
        return float(np.abs(offset).sum()), np.sign(offset)

    return oracle


def clip(point, stepsize):
    return point.clip(-2, 2)


def test_rule_1_by_hand():
    # λ = 1, τ = 1/2, R = 1: cycle k lasts until k / 2^age ≤ 1, so 1, 2 and 3 iterations.
    # j  x_{j−1}  ξ   s   centre  S     x_j   y_j
    # 1  0        5   −1  0       −1    1     1
    # 2  1        5   −1  1       −1    2     2
    # 3  2        0   1   1       0     1     3/2
    # 4  1        −3  1   1       1     0     0
    # 5  0        4   −1  1       0     1     1/2
    # 6  1        4   −1  1       −1/2  3/2   1
    oracle = distance_oracle([[5], [5], [0], [-3], [4], [4]])
    steps = list(islice(scpb.iterates(oracle, clip, np.zeros(1), 1, 1.0, 0.5, 1.0), 6))
    assert [step.x[0] for step in steps] == [1, 2, 1, 0, 1, 1.5]
    assert [step.y[0] for step in steps] == [1, 2, 1.5, 0, 0.5, 1]
    assert [step.value for step in steps] == [5, 4, 2, 4, 4, 3]
    assert [step.cycle for step in steps] == [1, 2, 2, 3, 3, 3]
    assert [step.ends_cycle for step in steps] == [True, False, True, False, False, True]


def in_fractions(targets, start, rule, lam, tau, threshold, cycles):
    """Steps 0 to 3 of the paper in exact arithmetic, with its own indices."""

    def cost(x, xi):
        return sum(abs(a - b) for a, b in zip(x, xi, strict=True))

    def slope(x, xi):
        return np.array([Fraction(int(a > b) - int(a < b)) for a, b in zip(x, xi, strict=True)])

    x, y, centre, big_s, last = {0: np.array(start)}, {}, {}, {}, {0: 0}
    j = 0
    for k in range(1, cycles + 1):
        first = last[k - 1] + 1
        while k not in last or j < last[k]:
            j += 1
            s = slope(x[j - 1], targets[j - 1])
            centre[j] = x[last[k - 1]] if j == first else centre[j - 1]
            big_s[j] = s if j == first else (1 - tau) * s + tau * big_s[j - 1]
            x[j] = np.array([min(max(u, -2), 2) for u in centre[j] - lam * big_s[j]])
            y[j] = x[j] if j == first else (1 - tau) * x[j] + tau * y[j - 1]
            if j == first:
                cut = cost(x[j - 1], targets[j - 1]) + sum(s * (x[j] - x[j - 1]))
                t = cost(x[j], targets[j]) - cut - sum((x[j] - centre[j]) ** 2) / (2 * lam)
                t, end = (1, first) if rule == 1 else (t, first + 1)
                while lam * k * tau ** (end - first) * t > threshold:
                    end += 1
                last[k] = end
    return x, y, last


@pytest.mark.parametrize("rule", [1, 2])
def test_every_iterate_matches_exact_arithmetic(rule):
    drawn = np.random.default_rng(0).integers(-3000, 3000, (400, 3))
    targets = [[Fraction(int(value), 997) for value in row] for row in drawn]
    start = [Fraction(1), Fraction(-1, 2), Fraction(0)]
    lam, tau, threshold = Fraction(13, 10), Fraction(3, 4), Fraction(3, 2)
    x, y, last = in_fractions(targets, start, rule, lam, tau, threshold, cycles=12)
    assert len(set(np.diff(list(last.values())))) >= 4

    begin = np.array(start, dtype=float)
    steps = scpb.iterates(distance_oracle(targets), clip, begin, rule, 1.3, 0.75, 1.5)
    for j, step in enumerate(list(islice(steps, last[12])), start=1):
        np.testing.assert_allclose(step.x, x[j].astype(float), atol=1e-12)
        np.testing.assert_allclose(step.y, y[j].astype(float), atol=1e-12)
        assert step.cycle == min(k for k in last if last[k] >= j)
        assert step.ends_cycle == (j in last.values())


@pytest.mark.parametrize(
    ("stepsize", "theta", "threshold"), [(1, 0.3, 1), (0.01, 1, 0.1), (40, 0.01, 2), (1, 1 / 32, 1)]
)
def test_cycle_lengths_keep_the_bound_of_theorem_3_1(stepsize, theta, threshold):
    cycles = 32
    tau = theta * cycles / (theta * cycles + 1)
    steps = scpb.iterates(lambda x: (0.0, x), clip, np.ones(1), 1, stepsize, tau, threshold)
    lengths = Counter(step.cycle for step in takewhile(lambda step: step.cycle <= cycles, steps))
    for k in range(1, cycles + 1):
        logarithm = max(0, math.log(stepsize * k / threshold))
        assert 1 <= lengths[k] <= math.ceil((theta * cycles + 1) * logarithm) + 1
    assert list(scpb.cycle_lengths(cycles, stepsize, tau, threshold)) == list(lengths.values())
