"""Identifies a distribution by its family and parameters, so that a checkpoint sees a change.

Draws cannot do that: two distributions that differ only in a rare event give the same sample.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.autoregression import Autoregression
from pyscpb.uncertainty.sources import (
    Coupled,
    Drawn,
    Elementwise,
    Finite,
    Marginals,
    Normal,
    Source,
)

_TABLE = type(scipy.stats.rv_discrete(values=([0], [1])))
# The attributes in which each of SciPy's frozen multivariate distributions keeps its parameters.
_MULTIVARIATE = {
    "dirichlet_frozen": ("alpha",),
    "gaussian_kde": ("dataset", "weights", "factor"),
    "invwishart_frozen": ("df", "scale"),
    "matrix_normal_frozen": ("mean", "rowcov", "colcov"),
    "matrix_t_frozen": ("mean", "row_spread", "col_spread", "df"),
    "multinomial_frozen": ("n", "p"),
    "multivariate_hypergeom_frozen": ("m", "n"),
    "multivariate_t_frozen": ("loc", "shape", "df"),
    "normal_inverse_gamma_frozen": ("_shapes",),
    "ortho_group_frozen": ("dim",),
    "random_table_frozen": ("_params",),
    "special_ortho_group_frozen": ("dim",),
    "uniform_direction_frozen": ("dim",),
    "vonmises_fisher_frozen": ("mu", "kappa"),
    "wishart_frozen": ("df", "scale"),
}
# `make_distribution` borrows at least one of these from the distribution that it wraps.
_FORMULAS = ("_pdf_formula", "_logpdf_formula", "_pmf_formula", "_logpmf_formula", "_cdf_formula")


class _Unidentified(Exception):
    """The distribution is defined by code, and not by numbers alone."""


def identity(source: Source) -> list[object] | None:
    """Return a flat list of strings, floats and arrays that determines a source's distribution.

    It is the same in every process, however the arguments were spelled. It is None for a sampler or
    a subclass of the user's, whose code may have changed.
    """
    try:
        return list(_source(source))
    except (_Unidentified, AttributeError):
        # Some parameters are private to SciPy. If a release moves them, nothing is vouched for.
        return None


def _source(source: Source) -> Iterator[object]:
    if isinstance(source, Finite):
        yield from _named("finite", {"values": source.values, "chances": source.probabilities})
    elif isinstance(source, Marginals):
        for distribution in source.distributions:
            yield from _univariate(distribution)
    elif isinstance(source, Elementwise):
        yield from _univariate(source.distribution)
    elif isinstance(source, Normal):
        # The factor's signs and last digits depend on the linear algebra library.
        given = source.covariance
        covariance = source.factor @ source.factor.T if given is None else given
        yield from _named("multivariate_normal", {"mean": source.mean, "cov": covariance})
    elif isinstance(source, Coupled):
        yield "gaussian_copula"
        yield from _source(source.scores)
        yield from _source(source.marginals)
    elif isinstance(source, Drawn):
        yield from _multivariate(source.distribution)
    elif isinstance(source, Autoregression):
        yield from _named("autoregression", {"opening": source.opening})
        for step, noise in zip(source.steps, source.noise, strict=True):
            yield from _named("step", vars(step))
            yield from (part for each in noise for part in _source(each))
    else:
        raise _Unidentified


def _univariate(distribution: Any) -> Iterator[object]:
    if not _is_scipys(type(distribution)):
        raise _Unidentified
    return _classic(distribution) if scalar.is_classic(distribution) else _newer(distribution)


def _classic(distribution: Any) -> Iterator[object]:
    generator = distribution.dist
    named = {"loc": 0.0, "scale": 1.0} | scalar.parameters(distribution)
    if type(generator) is scipy.stats.rv_histogram:
        yield from _named("histogram", named | {"edges": generator._hbins, "pdf": generator._hpdf})
    elif type(generator) is _TABLE:
        yield from _named("table", named | {"values": generator.xk, "chances": generator.pk})
    else:
        yield from _named(_stock(generator), named)


def _stock(generator: Any) -> str:
    """The name of one of SciPy's own families."""
    name = scalar.stock_name(generator) if scalar.is_generator(generator) else None
    if name is None:
        raise _Unidentified
    original = getattr(scipy.stats, name)
    if (generator.a, generator.b) != (original.a, original.b):
        raise _Unidentified
    # The parameters of levy_stable have two meanings, chosen by an attribute.
    return f"{name} {generator.parameterization}" if name == "levy_stable" else name


def _newer(distribution: Any) -> Iterator[object]:
    kind = type(distribution).__name__
    if isinstance(distribution, scipy.stats.Mixture):
        yield from _named("Mixture", {"weights": distribution.weights})
        for component in distribution.components:
            yield from _univariate(component)
        return
    named = dict(distribution._original_parameters)
    if kind == "StandardNormal":
        kind, named = "Normal", {"mu": 0.0, "sigma": 1.0}
    elif kind == "ShiftedScaledDistribution":
        named = {"loc": 0.0, "scale": 1.0} | named
    elif kind == "MonotonicTransformedDistribution":
        yield from _function(distribution._g)
    elif kind == "CustomDistribution":
        formula = next(
            (
                vars(type(distribution))[name]
                for name in _FORMULAS
                if name in vars(type(distribution))
            ),
            0,
        )
        kind = _stock(getattr(formula, "__self__", None))
    yield from _named(kind, named)
    if hasattr(distribution, "_dist"):
        yield from _univariate(distribution._dist)


def _function(function: Any) -> Iterator[object]:
    """The function in `exp(X)`, `log(X)`, `X**2`, `2**X` or `1 / X`."""
    if isinstance(function, np.ufunc):
        yield function.__name__
    elif _is_scipys(function):
        # It is a lambda inside an operator such as __pow__, and closes over the other operand.
        operator = function.__qualname__.split(".")[1]
        operands = tuple(cell.cell_contents for cell in function.__closure__ or ())
        yield from _named(operator, {"operands": operands})
    else:
        raise _Unidentified


def _multivariate(distribution: Any) -> Iterator[object]:
    kind = type(distribution).__name__
    if not _is_scipys(type(distribution)) or kind not in _MULTIVARIATE:
        raise _Unidentified
    named = {name: getattr(distribution, name) for name in _MULTIVARIATE[kind]}
    return _named(kind.removesuffix("_frozen"), named)


def _is_scipys(code: Any) -> bool:
    return str(code.__module__).startswith("scipy.stats.")


def _named(kind: str, parameters: Mapping[str, Any]) -> Iterator[object]:
    yield kind
    for name, value in sorted(parameters.items()):
        yield name
        yield from _numbers(value)


def _numbers(value: Any) -> Iterator[object]:
    if isinstance(value, tuple) and any(np.ndim(part) for part in value):
        for part in value:  # such as a table's margins, which differ in length
            yield from _numbers(part)
        return
    array = np.asarray(value, dtype=float) + 0.0  # no negative zero
    if array.ndim:
        yield "x".join(map(str, array.shape))
    yield array if array.ndim else float(array)
