"""A Markov chain as the user states it, and its form over the periods of a parameter."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError
from pyscpb.sampling.joint import Joint
from pyscpb.sampling.labelled import is_labelled, order_of
from pyscpb.sampling.processes import Chain
from pyscpb.sampling.sources import Source
from pyscpb.stage.labels import Element
from pyscpb.tables.names import folded

_ROUNDED_SUM = 1e-6  # by which probabilities may miss 1


class MarkovChain(Joint):
    """A distribution for time-indexed parameters that take `values[k]` while it is in state k.

    Args:
        values: For each state a number, or a list with one for each of a period's elements. A dict
            by period gives each period states of its own, which may differ in number.
        transition: `transition[j][k]` is the chance of moving from state j to state k. It may also
            be a dict by period, whose matrices lead into their periods, or a list with a matrix for
            each step from one period to the next.
        initial: The chance of each state in the first period.
    """

    def __init__(self, values: Any, transition: Any, initial: Any) -> None:
        self._values: Array | dict[Hashable, Array]
        self._transition: Array | dict[Hashable, Array] | list[Array]
        if isinstance(values, Mapping):
            self._values = {key: _table(f"values[{key!r}]", own) for key, own in values.items()}
        else:
            self._values = _table("values", values)
        if isinstance(transition, Mapping):
            self._transition = {
                key: _matrix(f"transition[{key!r}]", own) for key, own in transition.items()
            }
        elif _is_list_of_matrices(transition):
            self._transition = [_matrix(f"transition[{k}]", m) for k, m in enumerate(transition)]
        else:
            self._transition = _matrix("transition", transition)
        self._initial = _numbers("initial", initial)
        # A DataFrame of values has a column for each of a period's elements.
        self._columns = values.iloc[0] if is_labelled(values) and values.ndim == 2 else None
        if isinstance(self._values, np.ndarray):
            count = len(self._values)
            _require_shape("initial", self._initial, (count,))
            if isinstance(self._transition, np.ndarray):
                _require_shape("transition", self._transition, (count, count))
        self._initial = _chances("initial", np.atleast_1d(self._initial))

    def __repr__(self) -> str:
        if isinstance(self._values, dict):
            return f"MarkovChain(<{len(self._values):,} periods>)"
        return f"MarkovChain(<{len(self._values):,} states>)"

    def _source(self, elements: Sequence[Element]) -> Source:
        raise ModelError(
            "A MarkovChain is a distribution for a whole time-indexed Param, in a "
            "MultistageProgram. Pass it to that program's random() by itself."
        )


def chain_over(
    chain: MarkovChain, periods: Sequence[Hashable], elements: Sequence[Element], who: str
) -> Chain:
    """Return the chain over these periods, in each of which it gives a value to `elements`."""
    given = chain._values
    values = _by_period("values", given, periods) if isinstance(given, dict) else [given]
    if wrong := [table.shape[1] for table in values if table.shape[1] != len(elements)]:
        raise ModelError(
            f"The MarkovChain has {wrong[0]} values in each state, and {who} needs "
            f"{len(elements)}: one for each of a period's elements, in their order."
        )
    if chain._columns is not None and (order := order_of(chain._columns, elements, "values")):
        values = [table[:, order] for table in values]
    values = [np.column_stack([table, np.arange(len(table))]) for table in values]
    values *= len(periods) // len(values)
    _require_shape("initial", chain._initial, (len(values[0]),))
    moves = _transitions(chain, periods)
    for period, matrix, before, after in zip(periods[1:], moves, values, values[1:], strict=False):
        _require_shape(f"the transition into period {period}", matrix, (len(before), len(after)))
    return Chain(tuple(values), (chain._initial[None], *moves))


def _transitions(chain: MarkovChain, periods: Sequence[Hashable]) -> list[Array]:
    """Return the matrix that leads into each period after the first."""
    given = chain._transition
    if isinstance(given, np.ndarray):
        return [given] * (len(periods) - 1)
    if isinstance(given, list):
        if len(given) != len(periods) - 1:
            raise ModelError(
                f"MarkovChain's transition has {len(given):,} matrices, and {len(periods):,} "
                f"periods need {len(periods) - 1:,}: one for each step from a period to the next. "
                "The first period has the chances of initial."
            )
        return given
    into_first = {folded(key): own for key, own in given.items()}.get(folded(periods[0]))
    if into_first is not None and not _keeps(into_first, chain._initial):
        raise ModelError(
            f"MarkovChain has both initial and a transition into its first period, {periods[0]}. "
            "If initial holds the chances of that period, leave the transition out. If it holds "
            "those of the period before, also pass initial @ transition as initial. Each key of "
            "transition is the period that its matrix leads into."
        )
    return _by_period("transition", given, periods[1:])


def _keeps(matrix: Array, initial: Array) -> bool:
    """Tell whether a step by this matrix makes no difference to the first period's chances."""
    if matrix.shape[1] != len(initial) or len(matrix) not in (1, len(initial)):
        return False
    after = matrix[0] if len(matrix) == 1 else initial @ matrix
    return bool(np.allclose(after, initial, rtol=0, atol=_ROUNDED_SUM))


def _by_period(
    name: str, given: Mapping[Hashable, Array], periods: Sequence[Hashable]
) -> list[Array]:
    found = {folded(key): own for key, own in given.items()}
    if missing := [str(period) for period in periods if folded(period) not in found]:
        raise ModelError(
            f"MarkovChain's {name} is a dict by period, and has no entry for {listed(missing)}. "
            f"Its keys are {listed([repr(key) for key in given])}."
        )
    return [found[folded(period)] for period in periods]


def _is_list_of_matrices(given: Any) -> bool:
    try:
        return not is_labelled(given) and (len(given) == 0 or np.ndim(given[0]) == 2)
    except (TypeError, ValueError, LookupError):
        return False


def _table(name: str, given: Any) -> Array:
    values = _numbers(name, given)
    if values.ndim not in (1, 2) or not values.size:
        raise ModelError(
            f"MarkovChain's {name} must hold a number or a list of numbers for each state."
        )
    return values.reshape(len(values), -1)


def _matrix(name: str, given: Any) -> Array:
    if is_labelled(given) and given.ndim == 2 and set(given.index) == set(given.columns):
        given = given[list(given.index)]
    matrix = _numbers(name, given)
    if matrix.ndim != 2 or not matrix.size:
        raise ModelError(
            f"MarkovChain's {name} must be a matrix, with a row of probabilities for each state."
        )
    return _chances(name, matrix)


def _numbers(name: str, given: Any) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"MarkovChain's {name} must be numbers, in a list or in rows of one length."
        ) from error
    if not np.isfinite(numbers).all():
        raise ModelError(f"MarkovChain's {name} must be finite numbers.")
    return numbers


def _require_shape(name: str, chances: Array, shape: tuple[int, ...]) -> None:
    if chances.shape != shape:
        raise ModelError(
            f"In the MarkovChain, {name} must have the shape {shape}, not {chances.shape}. It "
            "holds a probability for each state."
        )


def _chances(name: str, chances: Array) -> Array:
    totals = chances.sum(axis=-1, keepdims=True)
    if chances.min(initial=0) < 0 or np.abs(totals - 1).max() > _ROUNDED_SUM:
        what = f"Each row of MarkovChain's {name}" if chances.ndim > 1 else f"MarkovChain's {name}"
        sums = ", ".join(f"{total:.7g}" for total in totals.ravel()[:10])
        raise ModelError(f"{what} must hold probabilities that sum to 1. The sums are: {sums}.")
    return chances / totals
