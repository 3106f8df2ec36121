"""Which distributions have a mean that can be found. The exponents follow from their formulas."""

import warnings

import numpy as np
import pytest
from scipy import stats

from pyscpb.core.errors import ModelError
from pyscpb.uncertainty.distributions import sources_for
from tests.tables.building import elements

REFUSALS = NO_MEAN, HEAVY = "no finite mean", "so heavy a tail"


def verdict(distribution, size=1):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            sources_for(distribution, elements(*range(size)))
        except ModelError as error:
            return next((each for each in REFUSALS if each in str(error)), str(error))
    return [str(warning.message) for warning in caught] or "fine"


# Each makes a distribution of this many values, with infinite moments from the given order on.
@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda order: stats.jf_skew_t(order / 2, 3), 1),
        (lambda order: stats.jf_skew_t(3, order / 2, loc=1e9, scale=1e-3), 1),
        (lambda order: stats.jf_skew_t([3, order / 2], 3), 2),
        (lambda order: stats.tukeylambda(-1 / order), 1),
        (lambda order: stats.make_distribution(stats.jf_skew_t)(a=order / 2, b=3), 1),
        (stats.pareto, 1),
        (stats.t, 1),
        (stats.yulesimon, 1),
        (lambda order: stats.normal_inverse_gamma(0, 1, order, 1), 2),
        (lambda order: stats.invwishart(2 * order + 1, np.eye(2)), 4),
    ],
)
def test_power_tails(make, size):
    found = [verdict(make(order), size) for order in (2 / 3, 0.8, 1, 1.1, 1.3, 1.4, 2, 2.2, 5)]
    is_only_drawn = size > 1 and not hasattr(make(5), "ppf")
    assert (
        found
        == [NO_MEAN] * 3 + [HEAVY] * 2 + [HEAVY if is_only_drawn else "fine"] * 2 + ["fine"] * 2
    )


@pytest.mark.parametrize(
    "distribution",
    [
        stats.genhyperbolic(1, 1000, 0),
        stats.genhyperbolic(0.5, 2000, 100),
        stats.tukeylambda(0),
        stats.lognorm(6),
        stats.kappa4(0, 0),
        *(stats.vonmises(concentration) for concentration in (1, 1.5, 2)),
    ],
)
def test_light_tails(distribution):
    assert verdict(distribution) == "fine"


@pytest.mark.filterwarnings("error")
def test_a_narrow_hyperbolic_distribution_is_nearly_normal():
    # Its density is proportional to exp(-1000 sqrt(1 + x²)).
    (source,) = sources_for(stats.genhyperbolic(1, 1000, 0), elements())
    levels = np.array([[1e-9], [0.1], [0.5], [0.9], [1 - 1e-9]])
    normal = stats.norm.ppf(levels) / 1000**0.5
    assert source.transform(levels) == pytest.approx(normal, rel=0.01, abs=1e-9)
