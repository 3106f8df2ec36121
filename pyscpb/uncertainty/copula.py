"""The Gaussian copula: any marginal distributions, with the dependence of a multivariate normal."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.labels import Element
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.labelled import is_labelled, order_of
from pyscpb.uncertainty.sources import Coupled, Joint, Marginals, Normal, positions_of
from pyscpb.uncertainty.validation import checked

_ROUNDING = 1e-8  # what an estimated correlation matrix may be off by


class GaussianCopula(Joint):
    """A joint distribution with given marginals, correlated through their normal scores.

    Args:
        marginals: Scalar SciPy distributions, as a list in the order of the parameter's elements
            or as a dict or a Series by index.
        correlation: The correlation of the underlying normal scores: a matrix in the order of
            `marginals`, a DataFrame labelled by index, or one number for every pair.
    """

    def __init__(self, marginals: Sequence[Any] | Mapping[Any, Any], correlation: Any) -> None:
        if is_labelled(marginals):
            self._distributions = list(np.asarray(marginals, dtype=object).flat)
        elif isinstance(marginals, Mapping | list | tuple):
            self._distributions = list(
                marginals.values() if isinstance(marginals, Mapping) else marginals
            )
        else:
            self._distributions = []
        if not self._distributions:
            raise ModelError(
                "The marginals of a GaussianCopula are a list of SciPy distributions, one for "
                "each element, or a dict of them by index."
            )
        self._marginals = copy.copy(marginals)
        self._labels = _labels(correlation)
        self._matrix = _matrix(correlation, len(self._distributions))
        if self._labels is None or self._labels[0] == self._labels[1]:
            names = range(len(self._distributions)) if self._labels is None else self._labels[0]
            _check(self._matrix, [str(name) for name in names])

    def __repr__(self) -> str:
        return f"GaussianCopula(<{len(self._distributions):,} marginals>)"

    def _source(self, elements: Sequence[Element]) -> Coupled:
        order = rows = columns = self._order(elements)
        if self._labels is not None and not _only_numbered(self._labels, elements):
            rows, columns = (
                positions_of(dict.fromkeys(labels), elements, "correlations")
                for labels in self._labels
            )
        matrix = self._matrix[np.ix_(rows, columns)]
        smallest = _check(matrix, [element.name for element in elements])
        members = [
            _marginal(self._distributions[p], e.name) for p, e in zip(order, elements, strict=True)
        ]
        scores = Normal.of(np.zeros(len(matrix)), matrix)
        return Coupled(Marginals(tuple(members)), scores, singular=smallest < _ROUNDING)

    def _order(self, elements: Sequence[Element]) -> list[int]:
        """For each element, the position of its marginal."""
        if not is_labelled(self._marginals):
            return positions_of(self._marginals, elements, "marginals")
        by_label = order_of(self._marginals, elements, "marginals")
        return by_label or positions_of(self._distributions, elements, "marginals")


def _only_numbered(labels: tuple[list[Any], list[Any]], elements: Sequence[Element]) -> bool:
    """Whether the labels are pandas' numbering, and not the elements' indices as well."""
    numbering = list(range(len(labels[0])))
    indices = {element.index for element in elements}
    return labels == (numbering, numbering) and indices != {(number,) for number in numbering}


def _marginal(distribution: Any, name: str) -> Any:
    if scalar.is_distribution(distribution):
        distribution = checked(distribution, [name])
        if not scalar.shape_of(distribution):
            return (
                _as_table(distribution)
                if scalar.family(distribution) == "poisson_binom"
                else distribution
            )
    raise ModelError(
        f"The marginal of {name} is of type {type(distribution).__name__}. It must be a SciPy "
        "distribution with scalar parameters. For history, use scipy.stats.rv_histogram."
    )


def _as_table(distribution: Any) -> Any:
    """Tabulate a poisson_binom, which cannot be pickled frozen and has a vector parameter."""
    plain, shift = scalar.unshifted(distribution)
    counts = np.arange(plain.support()[1] + 1)
    return scipy.stats.rv_discrete(values=(counts, plain.pmf(counts)))(loc=shift)


def _labels(correlation: Any) -> tuple[list[Any], list[Any]] | None:
    """The labels of a DataFrame's rows and columns."""
    if not hasattr(correlation, "columns") or not hasattr(correlation, "index"):
        return None
    rows, columns = list(correlation.index), list(correlation.columns)
    numbering = list(range(len(rows)))
    if set(rows) != set(columns):  # labels on one side serve for both
        return (columns if rows == numbering else rows), (rows if columns == numbering else columns)
    return rows, columns


def _matrix(correlation: Any, size: int) -> Array:
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The correlation of a GaussianCopula must be a number or a matrix of numbers: {error}."
        ) from error
    if matrix.ndim == 0:
        return np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ModelError(
            f"The correlation of a GaussianCopula has the shape {matrix.shape}. For its "
            f"{size:,} marginals it must be {size} by {size}, or one number for every pair."
        )
    return matrix


def _check(matrix: Array, names: Sequence[str]) -> float:
    """Refuse an invalid correlation matrix, and return the smallest eigenvalue of a valid one."""
    with np.errstate(invalid="ignore"):
        faults = {
            "it must be 1. Pass correlations, not covariances": np.diag(
                ~(np.abs(matrix.diagonal() - 1) <= _ROUNDING)
            ),
            "it must lie between -1 and 1": ~(np.abs(matrix) <= 1 + _ROUNDING),
            "its mirror image differs. Make the matrix symmetric": np.abs(matrix - matrix.T)
            > _ROUNDING,
        }
    for fault, wrong in faults.items():
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ModelError(
                f"The correlation of a GaussianCopula is {matrix[row, column]:g} at "
                f"({names[row]}, {names[column]}), but {fault}."
            )
    smallest = float(np.linalg.eigvalsh(matrix)[0])
    if smallest < -_ROUNDING * len(matrix):
        # Scaling what is off the diagonal by this lifts the smallest eigenvalue to 0.
        factor = np.floor(1000 / (1 - smallest)) / 1000
        raise ModelError(
            "The correlations of a GaussianCopula contradict each other: the matrix has the "
            f"negative eigenvalue {smallest:.3g}. Multiplying those off the diagonal by {factor:g} "
            "would make it valid."
        )
    return smallest
