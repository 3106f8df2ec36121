"""Series and DataFrames, matched to a parameter's elements by their labels.

SciPy reads them by position, and their order is often alphabetical where the model's is not.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.core.errors import ModelError, listed, warn
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher
from pyscpb.uncertainty import scalar


def is_labelled(data: object) -> bool:
    """Whether it is a Series or a DataFrame. pandas is slow to import, so it is not asked."""
    return hasattr(type(data), "iloc") and hasattr(data, "axes")


def entries(data: Any, elements: Sequence[Element], what: str) -> list[Any]:
    """The cells of a Series or a DataFrame: by label if they have the elements', else in order."""
    cells, order = np.asarray(data, dtype=object).ravel(), order_of(data, elements, what)
    return list(cells if order is None else cells[order])


def order_of(data: Any, elements: Sequence[Element], what: str) -> list[int] | None:
    """Return for each element the position of its cell in a Series or a DataFrame, row by row.

    None means that the labels are not the elements' indices, so the cells count in their order.
    `what` names the data in messages.
    """
    # pandas numbers the rows that have no labels, and those numbers mean an index only if they
    # are the very same. Otherwise the indices 1, 2, 3 would take the rows after their own.
    numbered = all(list(axis) == list(range(len(axis))) for axis in data.axes)
    attempts = []
    for matcher, labels in itertools.product(_matchers(elements), _readings(data)):
        found = matcher.candidates(labels)
        problem = matcher.problem(labels, found, "label")
        if problem is None and (len(labels) == len(elements) or not numbered):
            return [position for (position,) in found]
        attempts.append((found, labels, problem))
    found, labels, problem = max(attempts, key=lambda attempt: sum(map(bool, attempt[0])))
    if numbered or not any(found):
        return None
    who = listed([element.name for element in elements])
    fault = f"In the {what} of {who}, some labels are the parameter's indices, but {problem}."
    cure = "Label each entry by its index, or pass .to_numpy() to have them taken in order."
    in_place = all(own in positions for own, positions in enumerate(found) if positions)
    # Integers may be the row numbers that are left when a table is filtered or sorted.
    row_numbers = all(isinstance(label, numbers.Integral) for label in data.index)
    if len(labels) != len(elements) or not (in_place or row_numbers):
        raise ModelError(f"{fault} {cure}")
    warn(f"{fault} The entries are taken in order. {cure}")
    return None


def aligned(distribution: Any, elements: Sequence[Element]) -> Any:
    """Put a univariate distribution's labelled parameters into the order of the elements."""
    named = scalar.given_parameters(distribution)
    if not any(map(is_labelled, named.values())):
        return distribution
    if scalar.lists_trials(distribution, "p"):
        named = _aligned_trials(named, elements)
    else:
        named = _aligned_parameters(named, elements)
    return scalar.with_parameters(distribution, named)


def _aligned_parameters(named: dict[str, Any], elements: Sequence[Element]) -> dict[str, Any]:
    labelled = {name: value for name, value in named.items() if is_labelled(value)}
    leader = max(labelled, key=lambda name: (labelled[name].ndim, labelled[name].size))
    labelled = {name: _like(value, labelled[leader]) for name, value in labelled.items()}
    orders = {name: order_of(value, elements, f"`{name}`") for name, value in labelled.items()}
    named = named | {name: np.asarray(value) for name, value in labelled.items()}
    matched = {name: order for name, order in orders.items() if order is not None}
    if not matched:
        return named
    leader = leader if leader in matched else next(iter(matched))
    shape, order = named[leader].shape, matched[leader]
    result = {name: named[name].ravel()[own] for name, own in matched.items()}
    for name, value in named.items():
        if name in matched or np.ndim(value) == 0:
            continue
        # SciPy pairs the parameters by position, so one without labels goes with the leader.
        who = listed([element.name for element in elements])
        try:
            cells = np.broadcast_to(value, shape).ravel()
        except ValueError:
            raise ModelError(
                f"In the distribution of {who}, `{leader}` is labelled by index and has the shape "
                f"{shape}, but `{name}` has the shape {np.shape(value)}. Label both alike."
            ) from None
        result[name] = cells[order]
        if not np.array_equal(result[name], cells[: len(order)]):
            warn(
                f"In the distribution of {who}, `{leader}` is labelled by index and `{name}` is "
                f"not. It is taken to be in the order of `{leader}`, which is not the parameter's. "
                "Label both alike."
            )
    return named | result


def _aligned_trials(named: dict[str, Any], elements: Sequence[Element]) -> dict[str, Any]:
    """poisson_binom's `p` has a row of trials for each element, and the row moves as one."""
    probabilities = np.asarray(named["p"])
    table = probabilities.reshape(-1, probabilities.shape[-1])
    rows = np.arange(len(table)).reshape(probabilities.shape[:-1])
    result = _aligned_parameters(named | {"p": rows}, elements)
    return result | {"p": table[result["p"]]}


def _like(data: Any, leader: Any) -> Any:
    """The data laid out like the leader, if its labels are those of the leader's axes."""

    def same(one: Any, other: Any) -> bool:
        return one.is_unique and other.is_unique and set(one) == set(other)

    if data.ndim == leader.ndim:
        return data.reindex_like(leader) if all(map(same, data.axes, leader.axes)) else data
    for axis in (1, 0):  # a Series beside a DataFrame goes with its columns, or else its rows
        if same(data.index, leader.axes[axis]):
            cells = np.expand_dims(data.reindex(leader.axes[axis]).to_numpy(), 1 - axis)
            return type(leader)(np.broadcast_to(cells, leader.shape), *leader.axes)
    return data


def _readings(data: Any) -> list[list[Any]]:
    """The ways to label each cell. A DataFrame's rows come first in an index, or else last."""
    if data.ndim == 1:
        return [list(data.index)]
    cells = list(itertools.product(data.index, data.columns))
    readings: list[list[Any]] = [
        [_joined(row, column) for row, column in cells],
        [_joined(column, row) for row, column in cells],
    ]
    return readings + [list(axis) for axis in data.axes if len(axis) == len(cells)]


def _joined(*labels: Any) -> tuple[Any, ...]:
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    return tuple(itertools.chain(*parts))


def _matchers(elements: Sequence[Element]) -> list[Matcher]:
    """The elements of a slice such as `demand[:, 2025]` also go by what varies in their index."""
    indices = [element.index for element in elements]
    if len(elements) == 1 or len(set(map(len, indices))) > 1:
        return [Matcher(elements)]
    varying = [len(set(column)) > 1 for column in zip(*indices, strict=True)]
    if all(varying):
        return [Matcher(elements)]
    short = [replace(e, index=tuple(itertools.compress(e.index, varying))) for e in elements]
    return [Matcher(elements), Matcher(short)]
