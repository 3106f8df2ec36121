"""Stochastic dual averaging (Nesterov 2009, Xiao 2010)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.methods.sa.composite import Oracle, Prox
from pyscpb.methods.sa.scpb import Iterate


def iterates(oracle: Oracle, prox: Prox, start: Array, stepsize: float) -> Iterator[Iterate]:
    """Iteration j steps from `start` along the mean of all subgradients, by `stepsize` × √j.

    Every iterate enters the output, so each is marked as the end of a cycle.
    """
    x, total = start, np.zeros(len(start))
    for iteration in count(1):
        value, subgradient = oracle(x)
        total += subgradient
        grown = stepsize * math.sqrt(iteration)
        x = prox(start - (grown / iteration) * total, grown)
        yield Iterate(iteration, x, x, value, True)
