"""Robust stochastic approximation (Nemirovski, Juditsky, Lan and Shapiro 2009)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

from pyscpb.common.arrays import Array
from pyscpb.methods.sa.composite import Oracle, Prox
from pyscpb.methods.sa.scpb import Iterate


def iterates(oracle: Oracle, prox: Prox, start: Array, stepsize: float) -> Iterator[Iterate]:
    """Proximal subgradient steps of one size. In SCPB's terms, each is a cycle of its own."""
    x = start
    for iteration in count(1):
        value, subgradient = oracle(x)
        x = prox(x - stepsize * subgradient, stepsize)
        yield Iterate(iteration, x, x, value, True)
