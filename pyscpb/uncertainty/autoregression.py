"""A vector autoregression of order 1 over given periods, as the sampler draws it.

A period's *undisturbed* values are those that its innovations give if z was 0 in the period before.
The earlier values then shift them, or with `log` scale them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Source

_TINY = 1e-12  # stands in for the ratio to its mean of a value that is not positive


@dataclass(frozen=True, eq=False)
class Step:
    """One period of an autoregression. `places` are those of its values in a path."""

    places: Array
    mean: Array
    earlier_mean: Array
    coefficient: Array
    log: bool

    def undisturbed(self, innovations: Array) -> Array:
        """Return the values that these innovations give where z has been 0."""
        return self.mean * np.exp(innovations) if self.log else self.mean + innovations

    def innovations(self, values: Array, earlier: Array) -> Array:
        """Return the innovations that lead from the `earlier` values to these."""
        return z_of(values, self.mean, self.log) - self._carried(earlier)

    def drift(self, earlier: Array) -> tuple[Array, Array]:
        """Return what the `earlier` values add to the undisturbed ones, and multiply them by."""
        carried = self._carried(earlier)
        return (0 * carried, np.exp(carried)) if self.log else (carried, np.ones(carried.shape))

    def values(self, innovations: Array, earlier: Array) -> Array:
        """Return the values that follow the `earlier` ones."""
        return self.undisturbed(innovations + self._carried(earlier))

    def earlier_slopes(self, slopes: Array, values: Array, earlier: Array) -> Array:
        """Turn slopes in the `values` into slopes in the `earlier` ones, by the chain rule."""
        if not self.log:
            return slopes @ self.coefficient
        return (slopes * values) @ self.coefficient / np.maximum(earlier, _TINY * self.earlier_mean)

    def of(self, series: Array) -> Step:
        """Return the step of some series, which must not depend on the others."""
        own = self.places, self.mean, self.earlier_mean
        places, mean, earlier_mean = (each[series] for each in own)
        return Step(places, mean, earlier_mean, self.coefficient[np.ix_(series, series)], self.log)

    def _carried(self, earlier: Array) -> Array:
        return z_of(earlier, self.earlier_mean, self.log) @ self.coefficient.T


def z_of(values: Array, mean: Array, log: bool) -> Array:
    """Return the deviations of values from their mean, which for `log` are those of logarithms."""
    return np.log(np.maximum(values / mean, _TINY)) if log else values - mean


@dataclass(frozen=True, eq=False)
class Autoregression(Source):
    """The `steps` of all periods, each with the sources of its innovations.

    `opening` has the values before the first period.
    """

    steps: tuple[Step, ...]
    noise: tuple[Sequence[Source], ...]
    opening: Array

    @property
    def size(self) -> int:
        return len(self.steps) * len(self.opening)

    @cached_property
    def innovations(self) -> Sampler:
        """The joint distribution of all innovations, period by period."""
        sources = tuple(source for own in self.noise for source in own)
        return Sampler(sources, ("the noise of the Autoregressive",) * self.size, "independent")

    @property
    def uniforms(self) -> int:
        is_invertible = all(source.uniforms for source in self.innovations.sources)
        return self.innovations.dimensions * is_invertible

    def transform(self, uniforms: Array) -> Array:
        return self._path(self.innovations.at(uniforms, np.random.default_rng(0)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._path(self.innovations.draw(rng, count))

    def box(self) -> tuple[Array, Array] | None:
        is_positive = self.steps[0].log
        return (np.zeros(self.size), np.full(self.size, np.inf)) if is_positive else None

    def at_places(self, places: Array) -> Autoregression:
        """Return the process whose value number k, period by period, lies at `places[k]`."""
        steps = tuple(replace(step, places=places[step.places]) for step in self.steps)
        return replace(self, steps=steps)

    def _path(self, innovations: Array) -> Array:
        path, values = np.empty(innovations.shape), self.opening
        for step, own in zip(self.steps, np.hsplit(innovations, len(self.steps)), strict=True):
            path[:, step.places] = values = step.values(own, values)
        return path
