"""The two methods that the SCPB paper compares with: robust SA, and stochastic dual averaging."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.twostage.sa.composite import Prox, SampledOracle
from pyscpb.twostage.sa.scpb import Iterate


def robust_sa(
    oracle: SampledOracle, prox: Prox, start: Array, stepsize: float
) -> Iterator[Iterate]:
    """Yield the iterates of robust stochastic approximation (Nemirovski et al., 2009).

    They are proximal subgradient steps of one size. In SCPB's terms, each is a cycle of its own.
    """
    x = start
    for iteration in count(1):
        value, subgradient = oracle(x)
        x = prox(x - stepsize * subgradient, stepsize)
        yield Iterate(iteration, x, x, value, True)


def dual_averaging(
    oracle: SampledOracle, prox: Prox, start: Array, stepsize: float
) -> Iterator[Iterate]:
    """Yield the iterates of stochastic dual averaging (Nesterov, 2009).

    Iteration j steps from `start` along the mean of all subgradients, by `stepsize` × √j. Every
    iterate enters the output, so each is marked as the end of a cycle.
    """
    x, total = start, np.zeros(len(start))
    for iteration in count(1):
        value, subgradient = oracle(x)
        total += subgradient
        grown = stepsize * math.sqrt(iteration)
        x = prox(start - (grown / iteration) * total, grown)
        yield Iterate(iteration, x, x, value, True)
