"""The means of the random values, for comparison with the values of their Params in the model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.core.errors import denoised, warn
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import (
    Coupled,
    Drawn,
    Elementwise,
    Finite,
    Marginals,
    Normal,
    Source,
)

_SAME = 1e-4  # a Param's value may be its mean, rounded to a few digits
_DRAWS = 4096  # for a mean that has no formula
_TINY = 1e-6  # a mean below this is held against the draws, since it may be a rounded 0
_MOST_DRAWN_VALUES = 2**23  # 64 MB


def mean_captions(sampler: Sampler, values: Sequence[float]) -> list[str]:
    """For each random value, a text such as `mean 100, Param value 90`.

    `values` holds those of the Params: NaN where one has none, and nothing if there are no Params.
    """
    captions = []
    for source, span in sampler.spans():
        exact = estimated = means(source)
        if np.isnan(exact).any() or (np.abs(exact[exact != 0]) < _TINY).any():
            count = max(2, min(_DRAWS, _MOST_DRAWN_VALUES // source.size))
            draws = Sampler((source,), sampler.names[span]).draw(np.random.default_rng(0), count)
            sizes = np.abs(draws).mean(axis=0)
            exact = np.array(list(map(denoised, exact, sizes)))
            estimated = np.array(list(map(denoised, draws.mean(axis=0), sizes)))
        for mean, estimate in zip(exact, estimated, strict=True):
            rounded = float(f"{estimate:.3g}")
            captions.append(f"mean about {rounded:g}" if math.isnan(mean) else f"mean {mean:.6g}")
    for position, value in enumerate(values):
        if not math.isnan(value):
            captions[position] += f", Param value {value:.6g}"
    return captions


def check_order(sources: Sequence[Source], names: Sequence[str], values: Sequence[float]) -> None:
    """Warn if the means are the Params' values in another order, as when labels were dropped."""
    given = np.array(values)
    if not np.isfinite(given).all() or (given == given[0]).all():
        return
    found = np.concatenate([means(source) for source in sources])
    misplaced = ~np.isclose(found, given, rtol=_SAME, atol=0)
    if misplaced.any() and np.allclose(np.sort(found), np.sort(given), rtol=_SAME, atol=0):
        first = int(misplaced.argmax())
        warn(
            f"The distribution gives {names[first]} the mean {found[first]:.6g}, and the Param has "
            f"the value {given[first]:.6g}. The means are the Param's values in another order. "
            "Arrays are taken in the order of the Param's elements, and many SciPy distributions "
            "drop the labels of pandas data. Reorder the data first, as in mean.loc[list(index)]."
        )


def means(source: Source) -> Array:
    """The mean of each of the source's values, and NaN where no formula gives it."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about higher moments, which SciPy computes alongside
        try:
            found = np.broadcast_to(np.ravel(_means(source)), source.size)
        except (
            Exception
        ):  # a distribution of the user's own may be drawn from although its moments fail
            return np.full(source.size, np.nan)
    return np.where(np.isfinite(found), found + 0.0, np.nan)


def _means(source: Source) -> Array | float:
    if isinstance(source, Finite):
        return source.probabilities @ source.values
    if isinstance(source, Normal):
        return source.mean
    if isinstance(source, Coupled):
        return _marginal_means(source.marginals.distributions)
    if isinstance(source, Marginals):
        return _marginal_means(source.distributions)
    if isinstance(source, Elementwise):
        return _univariate_mean(source.distribution)
    return _joint_mean(source.distribution) if isinstance(source, Drawn) else math.nan


def _marginal_means(members: Sequence[Any]) -> Array:
    found = np.empty(len(members))
    for variants in scalar.families(members):
        positions = [position for group in variants for position in group]
        same_distribution = len(variants) == 1
        distribution = (
            members[positions[0]]
            if same_distribution
            else scalar.stacked([members[p] for p in positions])
        )
        found[positions] = _univariate_mean(distribution)
    return found


def _univariate_mean(distribution: Any) -> Array | float:
    if not scalar.is_classic(distribution):
        return distribution.mean() if hasattr(distribution, "mean") else math.nan
    if hasattr(distribution.dist, "xk"):
        return distribution.dist.pk @ distribution.dist.xk + scalar.unshifted(distribution)[1]
    # SciPy's generic mean is a quadrature of the quantiles, which can take minutes.
    has_formula = {"_stats", "_munp"} & vars(type(distribution.dist)).keys()
    return distribution.mean() if has_formula else math.nan


def _joint_mean(distribution: Any) -> Array | float:
    if isinstance(distribution, scipy.stats.gaussian_kde):
        return distribution.dataset @ distribution.weights
    if not type(distribution).__module__.startswith("scipy.stats."):
        return math.nan
    mean = getattr(distribution, "mean", getattr(distribution, "loc", None))
    mean = mean() if callable(mean) else mean
    return math.nan if mean is None else np.array(mean, dtype=float)
