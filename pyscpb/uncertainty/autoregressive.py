"""`Autoregressive`, and its expansion over the periods of a time-indexed parameter."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.checks import integer, one_of
from pyscpb.core.errors import DataError, Error, ModelError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher, folded
from pyscpb.uncertainty.autoregression import Autoregression, Step, z_of
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.estimation import estimated
from pyscpb.uncertainty.labelled import is_labelled
from pyscpb.uncertainty.series_table import series_in
from pyscpb.uncertainty.sources import Joint, Source

# One in a billion innovations of a logarithm may be so large. Beyond it lies too much of the mean.
_FAR_TAIL, _LARGEST_LOG = 1e-9, 14.0


@dataclass(frozen=True)
class _ByPeriod:
    """The entries of an argument in time order, from `first` on. A cycle of them repeats."""

    name: str
    entries: Sequence[Any]
    labels: Sequence[Hashable] | None = None
    is_cycle: bool = False
    first: int = 0

    @staticmethod
    def of(name: str, given: Any) -> _ByPeriod:
        """Read a dict by period, or else one entry for all periods."""
        if isinstance(given, Mapping):
            return _ByPeriod(name, list(given.values()), list(given))
        return _ByPeriod(name, [given], is_cycle=True)

    def over(self, periods: Sequence[Hashable]) -> list[Any]:
        """Return the entry of each of these periods."""
        if self.labels is None:
            return self.following(len(periods))
        place = {folded(label): k for k, label in enumerate(self.labels)}
        if missing := [str(period) for period in periods if folded(period) not in place]:
            raise ModelError(
                f"Autoregressive's {self.name} goes by period, and has no entry for "
                f"{listed(missing)}. Its labels are {listed([*map(repr, self.labels)])}. Entries "
                "without labels, such as a list, are taken in order."
            )
        if self.first and place[folded(periods[0])] != self.first:
            raise ModelError(
                f"given() has moved this Autoregressive past {self.first:,} of the periods in its "
                f"{self.name}, but the model begins with period {periods[0]}. Let the model begin "
                "after them, or make an Autoregressive for the model's periods, with last=."
            )
        return [self.entries[place[folded(period)]] for period in periods]

    def following(self, count: int) -> list[Any]:
        """Return the next so many entries."""
        if not self.is_cycle and self.first + count > len(self.entries):
            cure = " Pass a new forecast, as in given(observed, mean=...)." * (self.first > 0)
            raise ModelError(
                f"Autoregressive's {self.name} has entries for {len(self.entries) - self.first:,} "
                f"periods, and {count:,} are needed.{cure}"
            )
        return [self.entries[(self.first + k) % len(self.entries)] for k in range(count)]

    def after(self, count: int) -> _ByPeriod:
        return replace(self, first=self.first + count)

    def shown(self) -> Any:
        """Return one entry if all periods have it, and else the entries from the next one on."""
        if self.is_cycle and len(self.entries) == 1:
            return self.entries[0]
        found = self.following(len(self.entries) - self.first * (not self.is_cycle))
        if self.labels is None:
            return found
        return dict(zip(self.labels[self.first :], found, strict=True))


class Autoregressive(Joint):
    """A process for a time-indexed parameter, each of whose values depends on the one before.

    The value is `mean[t] + z[t]`, or with `log`, `mean[t] * exp(z[t])`, where
    `z[t] = coefficient * z[t - 1] + noise`.

    Args:
        mean: A number, or an entry or a row for each period.
        coefficient: A number. For several series, it may be a vector or a matrix.
        noise: The distribution of one period's innovations, which is joint for several series.
        last: The z before the first period.
        log: Whether z is the logarithm of the ratio to the mean.

    `coefficient` and `noise` may each be a dict by period. The arguments are attributes too.
    """

    def __init__(
        self, mean: Any, coefficient: Any, noise: Any, last: Any = 0, log: bool = False
    ) -> None:
        one_of("log", log, True, False)
        self.log, self._last = log, _numbers("last", last, 1)
        self._series: list[Any] | None = None  # the names of the series, if they have some
        self._set_mean(mean)
        self._coefficient = _numbers_by_period(_ByPeriod.of("coefficient", coefficient), 2)
        self._noise = _ByPeriod.of("noise", noise)
        self._summary = ""

    @classmethod
    def fit(
        cls, history: Any, season: int | None = None, log: bool = False, **reading: Any
    ) -> Autoregressive:
        """Estimate the process that follows a history, and print what was found.

        `history` is a table with a row for each period and a column for each series, in any form
        that `Empirical` reads with the options `reading`. With `season=24`, the mean repeats every
        24 periods, and one series may also have a row for each such season.
        """
        cycle = 1 if season is None else integer("season", season)
        table = series_in(history, cycle, reading)
        found = estimated(table, cycle, log)
        process = cls(found.means[0], 0, None, found.last, log)
        process._mean = _ByPeriod("mean", list(found.means), is_cycle=True)
        process._coefficient = _ByPeriod("coefficient", found.coefficients, is_cycle=True)
        process._noise = _ByPeriod("noise", found.noise, is_cycle=True)
        process._series, process._summary = table.names, found.summary
        print(found.summary)
        return process

    def given(self, observed: Any, mean: Any = None) -> Autoregressive:
        """Return the process after these newer values. `mean` is a new forecast from then on.

        `observed` has an entry or a row for each period that has passed, in the user's units.
        """
        moved = copy.copy(self)
        if np.size(observed) if isinstance(observed, list | tuple | np.ndarray) else True:
            values = self._observed(observed)
            if self.log and values[-1].min() <= 0:
                raise DataError(
                    f"With log=True the values are positive, and given() has {values[-1].min():g}."
                )
            before = self._means(values.shape[1]).following(len(values))[-1]
            moved._last, moved._summary = z_of(values[-1], before, self.log), ""
            moved._mean, moved._coefficient, moved._noise = (
                each.after(len(values))
                for each in (self._means(values.shape[1]), self._coefficient, self._noise)
            )
        if mean is not None:
            moved._set_mean(mean)
        return moved

    @property
    def mean(self) -> Any:
        """The mean, from the first period on. That of a fit is one season."""
        return _plain(self._mean.shown())

    @property
    def coefficient(self) -> Any:
        return _plain(self._coefficient.shown())

    @property
    def noise(self) -> Any:
        return self._noise.shown()

    @property
    def last(self) -> Any:
        return _plain(self._last)

    def __repr__(self) -> str:
        return (
            self._summary or f"Autoregressive(coefficient={self.coefficient!r:.60}, log={self.log})"
        )

    def over(self, periods: Sequence[Hashable], elements: Sequence[Element]) -> Autoregression:
        """Return the process over these periods, in each of which it gives values to `elements`."""
        width, order = len(elements), self._order(elements)
        who, elements = listed([each.name for each in elements]), [elements[k] for k in order]
        means = [_vector("mean", each, width, who) for each in self._means(width).over(periods)]
        if self.log and np.min(means) <= 0:
            raise ModelError(
                f"With log=True, the mean of {who} is a factor and must be positive. It is not the "
                "mean of the logarithm. For values that can be negative, leave log out."
            )
        steps, read = [], dict[int, list[Source]]()
        for k, coefficient in enumerate(self._coefficient.over(periods)):
            matrix = _matrix(coefficient, width, who)
            steps.append(Step(k * width + order, means[k], means[k - 1], matrix, self.log))
        noise = self._noise.over(periods)
        for each in noise:
            if id(each) not in read:
                read[id(each)] = self._innovations(each, elements, who)
        z = _vector("last", self._last, width, who)
        opening = means[-1] * np.exp(z) if self.log else means[-1] + z
        return Autoregression(tuple(steps), tuple(read[id(each)] for each in noise), opening)

    def _source(self, elements: Sequence[Element]) -> Source:
        """Return the joint distribution of a path. One part of the elements' index is its time."""
        found, errors = [], []
        for position in range(min(len(each.index) for each in elements)):
            by_period: dict[Hashable, list[int]] = defaultdict(list)
            for place, each in enumerate(elements):
                by_period[each.index[position]].append(place)
            if len(by_period) > 1 and len(set(map(len, by_period.values()))) == 1:
                series = [
                    elements[k].without_part(position) for k in next(iter(by_period.values()))
                ]
                try:
                    process = self.over(list(by_period), series)
                    found.append(process.at_places(np.concatenate(list(by_period.values()))))
                except Error as error:
                    errors.append(error)
        who = listed([each.name for each in elements])
        if len(found) > 1:
            raise ModelError(
                f"Either part of the index of {who} could be the time of this Autoregressive. Give "
                "it a list as last, with a number for each series, or a dict by period as mean."
            )
        if found:
            return found[0]
        if errors:
            raise errors[0]
        raise ModelError(
            f"An Autoregressive is a distribution for a whole time-indexed Param, and {who} has no "
            "periods with as many elements each. Pass it to random() by itself."
        )

    def _set_mean(self, mean: Any) -> None:
        if is_labelled(mean):
            if mean.ndim == 2 and list(mean.columns) != list(range(mean.shape[1])):
                mean = mean if self._series is None else mean[self._series]
                self._series = list(mean.columns)
            is_numbered = list(mean.index) == list(range(len(mean)))
            labels = None if is_numbered or mean.index.dtype.kind == "M" else list(mean.index)
            self._mean = _ByPeriod("mean", list(_numbers("mean", mean, 2)), labels)
        elif isinstance(mean, Mapping) or not _numbers("mean", mean, 2).ndim:
            self._mean = _numbers_by_period(_ByPeriod.of("mean", mean), 1)
        else:
            self._mean = _ByPeriod("mean", list(_numbers("mean", mean, 2)))

    def _means(self, width: int) -> _ByPeriod:
        """Return the means by period. A list with a number for each series holds in all."""
        own = self._mean
        if own.labels is None and not own.first and np.shape(own.entries) == (width,) != (1,):
            return _ByPeriod("mean", [np.array(own.entries)], is_cycle=True)
        return own

    def _observed(self, observed: Any) -> Array:
        """Return a row for each observed period, with the series in the order of the process."""
        table = series_in([observed] if isinstance(observed, Real) else observed, 1, {})
        parts = self._last, self._coefficient.entries[0], self._mean.entries[0]
        width = max(len(np.atleast_1d(each)) for each in parts)
        if self._series and table.names and set(self._series) <= set(table.names):
            return table.values[:, [table.names.index(name) for name in self._series]]
        values = table.values.T if table.values.shape == (width, 1) else table.values
        if values.shape[1] != width and (width > 1 or self._last.ndim):
            raise DataError(
                f"given() has {values.shape[1]:,} columns, and the process has {width:,} series. "
                "Give a row for each period that has passed, and a column for each series."
            )
        return values

    def _order(self, elements: Sequence[Element]) -> Array:
        """Return the element of each series: by the series' names if they fit, or else in order."""
        if self._series is not None and len(self._series) == len(elements) > 1:
            matcher = Matcher(elements)
            found = matcher.candidates(self._series)
            if (problem := matcher.problem(self._series, found, "series")) is None:
                return indices([position for (position,) in found]).argsort()
            if any(found):
                raise ModelError(
                    f"In the Autoregressive of {listed([each.name for each in elements])}, "
                    f"{problem}. Name each series by its index, or pass them without names."
                )
        return np.arange(len(elements))

    def _innovations(self, noise: Any, elements: Sequence[Element], who: str) -> list[Source]:
        sources = sources_for(noise, elements)
        for source in sources if self.log else ():
            count = source.uniforms
            cube = np.where(np.eye(count, dtype=bool), 1 - _FAR_TAIL, 0.5)
            if count and source.transform(np.vstack([cube, 1 - cube])).max() > _LARGEST_LOG:
                raise ModelError(
                    f"With log=True, the noise of {who} is that of a logarithm, and its upper tail "
                    "is too heavy for the values to have a mean that can be found. Give the noise "
                    "of the logarithm, truncate it, or leave log out."
                )
        return sources


def _numbers(name: str, given: Any, most_axes: int) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Autoregressive's {name} must be numbers, in a list or in rows of one length."
        ) from error
    if numbers.ndim > most_axes or not numbers.size or not np.isfinite(numbers).all():
        shape = "a list or a table" if most_axes == 2 else "a list"
        raise ModelError(f"Autoregressive's {name} must be a finite number, or {shape} of them.")
    return numbers


def _numbers_by_period(given: _ByPeriod, most_axes: int) -> _ByPeriod:
    return replace(given, entries=[_numbers(given.name, k, most_axes) for k in given.entries])


def _plain(value: Any) -> Any:
    """Return numbers without the axis of the series, if there is only one."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    numbers = np.squeeze(value)
    return numbers if numbers.ndim else float(numbers)


def _vector(name: str, given: Array, width: int, who: str) -> Array:
    if given.size not in (1, width):
        raise ModelError(
            f"Autoregressive's {name} has {given.size:,} numbers for a period, and {who} needs "
            f"{width:,}: one for each of a period's elements, in their order."
            + " Numbers that differ by period go into a dict by period."
            * (name == "coefficient")
        )
    return np.broadcast_to(given.ravel(), width).copy()


def _matrix(given: Array, width: int, who: str) -> Array:
    if given.ndim == 2 and given.shape != (width, width):
        raise ModelError(
            f"Autoregressive's coefficient has the shape {given.shape}, and {who} needs "
            f"{(width, width)}: a row and a column for each of a period's elements."
        )
    return given if given.ndim == 2 else np.diag(_vector("coefficient", given, width, who))
