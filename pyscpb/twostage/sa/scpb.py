"""The single-cut proximal bundle method of Liang, Guigues and Monteiro.

In the paper's symbols `stepsize` is λ, `tau` is τ, `threshold` is R, `cycle` is k, `age` is
j − i_k, `centre` is xᶜ, `aggregate` is S, and `misfit` is the bracket in rule (B2).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.twostage.sa.composite import Prox, SampledOracle


class Iterate(NamedTuple):
    """Iteration j of SCPB. `value` is F(x_{j−1}, ξ_{j−1}); where the cycle ends, `y` is ŷ_k."""

    cycle: int
    x: Array
    y: Array
    value: float
    ends_cycle: bool


def iterates(
    oracle: SampledOracle,
    prox: Prox,
    start: Array,
    rule: int,
    stepsize: float,
    tau: float,
    threshold: float,
) -> Iterator[Iterate]:
    """Yield the iterates of SCPB under cycle rule (B1) or (B2), each for one oracle call."""
    x = start
    for cycle in count(1):
        centre = x
        first_value, aggregate = oracle(centre)
        x = y = prox(centre - stepsize * aggregate, stepsize)
        ends = rule == 1 and stepsize * cycle <= threshold
        yield Iterate(cycle, x, y, first_value, ends)

        age, misfit = 0, 1.0
        while not ends:
            age += 1
            value, subgradient = oracle(x)
            if rule == 2 and age == 1:
                step = x - centre
                cut = first_value + float(aggregate @ step)
                misfit = value - cut - float(step @ step) / (2 * stepsize)
            aggregate = (1 - tau) * subgradient + tau * aggregate
            x = prox(centre - stepsize * aggregate, stepsize)
            y = (1 - tau) * x + tau * y
            ends = stepsize * cycle * tau**age * misfit <= threshold
            yield Iterate(cycle, x, y, value, ends)


def cycle_lengths(cycles: int, stepsize: float, tau: float, threshold: float) -> Array:
    """Return the lengths of the first cycles under rule (B1), which are known before the run."""
    cycle_stepsize = stepsize * np.arange(1, cycles + 1)
    age = np.ceil(np.log(cycle_stepsize / threshold) / -math.log(tau)).clip(min=0)
    # At a tie the logarithms can round to the other side of the rule itself.
    age += cycle_stepsize * tau**age > threshold
    age -= (age > 0) & (cycle_stepsize * tau ** (age - 1) <= threshold)
    return age + 1
