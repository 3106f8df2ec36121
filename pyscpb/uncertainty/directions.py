"""The unbounded tails of a distribution, as directions along which a scenario can move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Drawn, Finite, Normal, Source

_SINGULAR = 1e-6  # a smaller singular value of a correlation's factor is rounding
# SciPy's multivariate distributions, other than the normal one, that can take any values.
_EVERYWHERE = ("multivariate_t_frozen", "matrix_normal_frozen", "matrix_t_frozen", "gaussian_kde")


@dataclass(frozen=True)
class Tail:
    """The upper (`sign` 1) or lower (`sign` -1) tail of the random value numbered `value`.

    A scenario stays in the support as it moves along `direction`, until that value reaches `end`. A
    tail that is not `certain` belongs to a distribution whose support is not known, such as a
    user's sampler.
    """

    value: int
    sign: float
    end: float
    certain: bool
    size: int  # of a scenario
    tied: Array | None  # how far each value moves as this one rises by 1, unless it moves alone

    @property
    def direction(self) -> Array:
        if self.tied is None:
            return self.sign * (np.arange(self.size) == self.value)
        return self.sign * self.tied

    @property
    def side(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    @property
    def endless(self) -> bool:
        return bool(np.isinf(self.end))


def tails_of(sampler: Sampler, values: Array) -> list[Tail]:
    """Return both tails of each of these random values, unless it is bounded on both sides."""
    tails = []
    for source, span in sampler.spans():
        chosen = values[(span.start <= values) & (values < span.stop)]
        if isinstance(source, Finite) or not len(chosen):
            continue
        box, everywhere = source.box(), _is_everywhere(source)
        low, high = box or (np.full(source.size, -np.inf), np.full(source.size, np.inf))
        ties = _ties(source)
        for value in chosen.tolist():
            own, tied = value - span.start, None
            if np.isfinite(high[own] - low[own]) or (ties is not None and not ties[own, own]):
                continue
            if ties is not None:
                tied = np.zeros(sampler.size)
                tied[span] = ties[own] / ties[own, own]
            certain = box is not None or everywhere
            for sign, end in ((1.0, high[own]), (-1.0, low[own])):
                tails.append(Tail(value, sign, float(end), certain, sampler.size, tied))
    return tails


def _is_everywhere(source: Source) -> bool:
    if isinstance(source, Drawn):
        singular = getattr(source.distribution, "allow_singular", False)
        return type(source.distribution).__name__ in _EVERYWHERE and not singular
    return isinstance(source, Normal)


def _ties(source: Source) -> Array | None:
    """Return the covariance of a singular normal distribution, whose values move only together."""
    if not isinstance(source, Normal):
        return None
    deviations = np.linalg.norm(source.factor, axis=1, keepdims=True)
    if deviations.all():
        rank = np.linalg.matrix_rank(source.factor / deviations, tol=_SINGULAR)
        if rank == source.size:
            return None
    return source.factor @ source.factor.T
