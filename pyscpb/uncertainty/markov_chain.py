"""`MarkovChain`, and its expansion over the periods of a time-indexed parameter."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.checks import integer
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import folded
from pyscpb.uncertainty.ensemble import chain_fitted_to
from pyscpb.uncertainty.labelled import is_labelled, order_of
from pyscpb.uncertainty.processes import Chain
from pyscpb.uncertainty.series_table import paths_in
from pyscpb.uncertainty.sources import Joint, Source

_ROUNDED_SUM = 1e-6  # by which probabilities may miss 1


StateLabels = list[Hashable] | None


@dataclass(frozen=True)
class _ByState:
    """A table of numbers, with the labels that the user gave to its rows and its columns."""

    numbers: Array
    rows: StateLabels = None
    columns: StateLabels = None


class MarkovChain(Joint):
    """A finite Markov chain, under which a time-indexed parameter is `values[k]` in state k.

    Args:
        values: For each state a number, or a list with one for each of a period's elements. A dict
            by period gives each period states of its own, which may differ in number.
        transition: `transition[j][k]` is the probability of moving from state j to state k. It may
            also be a dict by period, whose matrices lead into their periods, or a list with a
            matrix for each step from one period to the next.
        initial: The probability of each state in the first period.

    Series and DataFrames are matched by their labels, which may be the states' names, values or
    numbers.
    """

    def __init__(self, values: Any, transition: Any, initial: Any) -> None:
        self._values: _ByState | dict[Hashable, _ByState]
        self._transition: _ByState | dict[Hashable, _ByState] | list[_ByState]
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
        self._fitted: Chain | None = None
        self._periods: list[Any] | None = None  # the headings of the paths that it was fitted to
        first = _numbers("initial", initial)
        # A DataFrame of values has a column for each of a period's elements.
        self._columns = values.iloc[0] if is_labelled(values) and values.ndim == 2 else None
        if isinstance(self._values, _ByState):
            count = len(self._values.numbers)
            _require_shape("initial", first, (count,))
            if isinstance(self._transition, _ByState):
                _require_shape("transition", self._transition.numbers, (count, count))
        chances = _chances("initial", np.atleast_1d(first))
        self._initial = _ByState(chances[None], None, _labels(initial, 0))

    @classmethod
    def fit(cls, paths: Any, states: int = 16, **reading: Any) -> MarkovChain:
        """Estimate a chain with up to so many `states` in each period, from an ensemble of paths.

        `paths` is a table with a row for each path and a column for each period, in any form that
        `Empirical` reads with the options `reading`. For several values in a period, it is an array
        with a third axis. A fifth of the paths is held out, for a result's `out_of_sample`.
        """
        values, periods = paths_in(paths, reading)
        found = chain_fitted_to(values, integer("states", states))
        chain = cls(found.values[0][:, :-1], [], found.moves[0][0])
        chain._fitted, chain._periods = found, periods
        return chain

    def __repr__(self) -> str:
        if self._fitted is not None:
            return f"MarkovChain(<fitted, {len(self._fitted.values):,} periods>)"
        if isinstance(self._values, dict):
            return f"MarkovChain(<{len(self._values):,} periods>)"
        return f"MarkovChain(<{len(self._values.numbers):,} states>)"

    def _source(self, elements: Sequence[Element]) -> Source:
        raise ModelError(
            "A MarkovChain is a distribution for a whole time-indexed Param, in a "
            "MultistageProgram. Pass it to that program's random() by itself."
        )


def chain_over(
    chain: MarkovChain,
    periods: Sequence[Hashable],
    elements: Sequence[Element],
    who: str,
    repeats: bool = False,
) -> Chain:
    """Return the chain over these periods, in each of which it gives a value to `elements`."""
    if (fitted := chain._fitted) is not None:
        shape = len(fitted.values), fitted.values[0].shape[1] - 1
        if shape != (len(periods), len(elements)):
            raise ModelError(
                f"This MarkovChain was fitted to paths of {shape[0]:,} periods with {shape[1]:,} "
                f"values each, and {who} has {len(periods):,} with {len(elements):,}. Give fit() "
                "an array with an axis for the paths, the periods, and a period's elements."
            )
        own, wanted = [*map(folded, chain._periods or [])], [*map(folded, periods)]
        if own != wanted and set(own) == set(wanted):
            raise ModelError(
                f"This MarkovChain was fitted to the periods {listed(own)}, "
                f"and those of {who} come in another order. Give fit() its columns in that order."
            )
        return fitted
    given = chain._values
    tables = _by_period("values", given, periods) if isinstance(given, dict) else [given]
    values = [table.numbers for table in tables]
    if wrong := [table.shape[1] for table in values if table.shape[1] != len(elements)]:
        raise ModelError(
            f"The MarkovChain has {wrong[0]} values in each state, and {who} needs "
            f"{len(elements)}: one for each of a period's elements, in their order."
        )
    if chain._columns is not None and (order := order_of(chain._columns, elements, "values")):
        values = [table[:, order] for table in values]
    values = [np.column_stack([table, np.arange(len(table))]) for table in values]
    values *= len(periods) // len(values)
    _require_shape("initial", chain._initial.numbers[0], (len(values[0]),))
    moves = _transitions(chain, periods, repeats)
    for period, matrix, before, after in zip(periods[1:], moves, values, values[1:], strict=False):
        shape = len(before), len(after)
        _require_shape(f"the transition into period {period}", matrix.numbers, shape)
    moves, tables = [chain._initial, *moves], tables * (len(periods) // len(tables))
    found, wrap = Chain(tuple(values), _in_order_of(tables, moves)), _into_first(chain, periods)
    if wrap is None or wrap.numbers.shape != (len(values[-1]), len(values[0])):
        return found
    ends = [_ByState(np.zeros((1, 0))), wrap]
    return replace(found, wrap=_in_order_of([tables[-1], tables[0]], ends)[1])


def _into_first(chain: MarkovChain, periods: Sequence[Hashable]) -> _ByState | None:
    """Return the matrix that leads into the first period, if there is one."""
    given = chain._transition
    if isinstance(given, dict):
        return {folded(key): own for key, own in given.items()}.get(folded(periods[0]))
    return given if isinstance(given, _ByState) else None


def _in_order_of(values: list[_ByState], moves: list[_ByState]) -> tuple[Array, ...]:
    """Return the matrix into each period, with its rows and columns in the order of the values."""
    found = [move.numbers for move in moves]
    for period, states in enumerate(values):
        into, out = moves[period].columns, moves[period + 1].rows if moves[period + 1 :] else None
        # Values without labels are in the order of the rows that lead on from them.
        last_rows = moves[period].rows if states is values[period - 1] else None
        candidates = (
            [states.rows] if states.rows else [*_implied_labels(states), out, last_rows, into]
        )
        if into is not None:
            found[period] = found[period][:, _order(into, candidates)]
        if out is not None:
            found[period + 1] = found[period + 1][_order(out, candidates)]
    return tuple(found)


def _implied_labels(states: _ByState) -> list[StateLabels]:
    """Return the labels that states have by themselves: their values, and their numbers."""
    return [states.numbers[:, 0].tolist(), list(range(len(states.numbers)))]


def _order(labels: list[Hashable], candidates: Sequence[StateLabels]) -> Array:
    """Return the place in `labels` of each state, under the first naming that fits."""
    for names in candidates:
        if names is not None and set(names) == set(labels) and len(set(names)) == len(labels):
            return indices([labels.index(name) for name in names])
    names = next(each for each in reversed(candidates) if each not in (None, labels))
    raise ModelError(
        f"The states of this MarkovChain are labelled {listed([*map(repr, names or [])])} in one "
        f"place, and {listed([*map(repr, labels)])} in another. Label them alike, or pass "
        ".to_numpy() to have them taken in order."
    )


def _labels(given: Any, axis: int) -> StateLabels:
    """Return the labels along an axis of a Series or a DataFrame, unless pandas numbered it."""
    labels = list(given.axes[axis]) if is_labelled(given) else []
    return None if labels == list(range(len(labels))) else labels


def _transitions(chain: MarkovChain, periods: Sequence[Hashable], repeats: bool) -> list[_ByState]:
    """Return the matrix that leads into each period after the first."""
    given = chain._transition
    if isinstance(given, _ByState):
        return [given] * (len(periods) - 1)
    if isinstance(given, list):
        if len(given) != len(periods) - 1:
            raise ModelError(
                f"MarkovChain's transition has {len(given):,} matrices, and {len(periods):,} "
                f"periods need {len(periods) - 1:,}: one for each step from a period to the next. "
                "The first period has the chances of initial."
            )
        return given
    into_first = None if repeats else _into_first(chain, periods)
    if into_first is not None and not _keeps(into_first.numbers, chain._initial.numbers[0]):
        raise ModelError(
            f"MarkovChain has both initial and a transition into its first period, {periods[0]}. "
            "If initial holds the chances of that period, leave the transition out. If it holds "
            "those of the period before, also pass initial @ transition as initial. Each key of "
            "transition is the period that its matrix leads into. If the horizon repeats, call "
            "repeat() before random()."
        )
    return _by_period("transition", given, periods[1:])


def _keeps(matrix: Array, initial: Array) -> bool:
    """Tell whether a step by this matrix makes no difference to the first period's chances."""
    if matrix.shape[1] != len(initial) or len(matrix) not in (1, len(initial)):
        return False
    after = matrix[0] if len(matrix) == 1 else initial @ matrix
    return bool(np.allclose(after, initial, rtol=0, atol=_ROUNDED_SUM))


def _by_period(
    name: str, given: Mapping[Hashable, _ByState], periods: Sequence[Hashable]
) -> list[_ByState]:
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


def _table(name: str, given: Any) -> _ByState:
    values = _numbers(name, given)
    if values.ndim not in (1, 2) or not values.size:
        raise ModelError(
            f"MarkovChain's {name} must hold a number or a list of numbers for each state."
        )
    return _ByState(values.reshape(len(values), -1), _labels(given, 0))


def _matrix(name: str, given: Any) -> _ByState:
    matrix = _numbers(name, given)
    if matrix.ndim != 2 or not matrix.size:
        raise ModelError(
            f"MarkovChain's {name} must be a matrix, with a row of probabilities for each state."
        )
    return _ByState(_chances(name, matrix), _labels(given, 0), _labels(given, 1))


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
            "holds a probability for each state, and values has a row for each. Values that differ "
            "by period go into a dict by period."
        )


def _chances(name: str, chances: Array) -> Array:
    totals = chances.sum(axis=-1, keepdims=True)
    if chances.min(initial=0) < 0 or np.abs(totals - 1).max() > _ROUNDED_SUM:
        what = f"Each row of MarkovChain's {name}" if chances.ndim > 1 else f"MarkovChain's {name}"
        sums = ", ".join(f"{total:.7g}" for total in totals.ravel()[:10])
        raise ModelError(f"{what} must hold probabilities that sum to 1. The sums are: {sums}.")
    return chances / totals
