"""`Autoregressive`, and its expansion over the periods of a time-indexed parameter."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.checks import integer, one_of
from pyscpb.core.errors import DataError, Error, ModelError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import Matcher
from pyscpb.tables.row_times import Calendar
from pyscpb.uncertainty.autoregression import Autoregression, Step, z_of
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.estimation import estimated
from pyscpb.uncertainty.labelled import is_labelled
from pyscpb.uncertainty.process_arguments import (
    Entries,
    as_matrix,
    as_vector,
    finite_numbers,
    numbers_by_period,
    plain,
    warn_of_levels,
)
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.series_table import SeriesTable, series_in
from pyscpb.uncertainty.sources import Joint, Source

# One in a billion innovations of a logarithm may be so large. Beyond it lies too much of the mean.
_FAR_TAIL, _LARGEST_LOG = 1e-9, 14.0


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
        self.log, self._last = log, finite_numbers("last", last, 1)
        self._series: list[Any] | None = None  # the names of the series, if they have some
        self._set_mean(mean)
        self._coefficient = numbers_by_period(Entries.of("coefficient", coefficient), 2)
        self._noise = Entries.of("noise", noise)
        if isinstance(noise, Real):
            raise ModelError(
                f"Autoregressive's noise is {noise}, which is not a distribution. Pass one such as "
                f"scipy.stats.norm(0, {noise})."
            )
        self._summary, self._is_stated = "", True
        self._calendar: Calendar | None = None  # that of a history with dates
        self._latest = 0  # the calendar's number of the period before the first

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
        process._mean = Entries("mean", list(found.means), is_cycle=True)
        process._coefficient = Entries("coefficient", found.coefficients, is_cycle=True)
        process._noise = Entries("noise", found.noise, is_cycle=True)
        process._series, process._summary = table.names, found.summary
        process._calendar, process._latest = table.times.calendar, int(table.times.numbers[-1])
        process._is_stated = False
        print(found.summary)
        return process

    def given(self, observed: Any, mean: Any = None) -> Autoregressive:
        """Return the process after these newer values. `mean` is a new forecast from then on.

        `observed` has an entry or a row for each period that has passed, in the user's units. If
        it has dates and the fitted history had some, they say how many periods have passed.
        """
        moved = copy.copy(self)
        if np.size(observed) if isinstance(observed, list | tuple | np.ndarray) else True:
            table = series_in(_as_rows(observed), 1, {})
            values = self._in_own_order(table)
            passed = self._periods_passed(table) if len(values) == len(table.values) else 1
            if not passed:
                return moved if mean is None else self.given([], mean)
            if self.log and values[-1].min() <= 0:
                raise DataError(
                    f"With log=True the values are positive, and given() has {values[-1].min():g}."
                )
            before = self._means(values.shape[1]).following(passed)[-1]
            moved._last, moved._summary = z_of(values[-1], before, self.log), ""
            moved._latest, moved._is_stated = self._latest + passed, False
            moved._mean, moved._coefficient, moved._noise = (
                each.after(passed)
                for each in (self._means(values.shape[1]), self._coefficient, self._noise)
            )
        if mean is not None:
            moved._set_mean(mean)
        return moved

    @property
    def mean(self) -> Any:
        """The mean, from the first period on. That of a fit is one season."""
        return plain(self._mean.shown())

    @property
    def coefficient(self) -> Any:
        return plain(self._coefficient.shown())

    @property
    def noise(self) -> Any:
        return self._noise.shown()

    @property
    def last(self) -> Any:
        return plain(self._last)

    def __repr__(self) -> str:
        return (
            self._summary or f"Autoregressive(coefficient={self.coefficient!r:.60}, log={self.log})"
        )

    def over(self, periods: Sequence[Hashable], elements: Sequence[Element]) -> Autoregression:
        """Return the process over these periods, in each of which it gives values to `elements`."""
        self._check_first(periods[0])
        width, order = len(elements), self._order(elements)
        who, elements = listed([each.name for each in elements]), [elements[k] for k in order]
        means = [as_vector("mean", each, width, who) for each in self._means(width).over(periods)]
        if self.log and np.min(means) <= 0:
            raise ModelError(
                f"With log=True, the mean of {who} is a factor and must be positive. It is not the "
                "mean of the logarithm. For values that can be negative, leave log out."
            )
        steps, read = [], dict[int, list[Source]]()
        for k, coefficient in enumerate(self._coefficient.over(periods)):
            matrix = as_matrix(coefficient, width, who)
            steps.append(Step(k * width + order, means[k], means[k - 1], matrix, self.log))
        noise = self._noise.over(periods)
        for each in noise:
            if id(each) not in read:
                read[id(each)] = self._innovations(each, elements, who)
        z = as_vector("last", self._last, width, who)
        opening = means[-1] * np.exp(z) if self.log else means[-1] + z
        if self._is_stated:
            first = Sampler(tuple(read[id(noise[0])]), (who,) * width)
            innovations = first.draw(np.random.default_rng(0), 128)
            warn_of_levels(innovations, means[0], z, self.log, who)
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
            self._mean = Entries("mean", list(finite_numbers("mean", mean, 2)), labels)
        elif isinstance(mean, Mapping) or not finite_numbers("mean", mean, 2).ndim:
            self._mean = numbers_by_period(Entries.of("mean", mean), 1)
        else:
            self._mean = Entries("mean", list(finite_numbers("mean", mean, 2)))

    def _means(self, width: int) -> Entries:
        """Return the means by period. A list with a number for each series holds in all."""
        own = self._mean
        if own.labels is None and not own.first and np.shape(own.entries) == (width,) != (1,):
            return Entries("mean", [np.array(own.entries)], is_cycle=True)
        return own

    def _check_first(self, period: Hashable) -> None:
        """Refuse a first period whose label is another time than the one after the history."""
        if self._calendar is None or len(self._mean.entries) == 1 or not self._mean.is_cycle:
            return
        if own := self._calendar.other_name(self._latest + 1, period):
            raise ModelError(
                f"This Autoregressive goes on from its history with {own}, and the model begins "
                f"with {period}. Fit the history up to that time, or pass the later values to "
                "given()."
            )

    def _periods_passed(self, table: SeriesTable) -> int:
        """Return the number of periods up to the table's last row."""
        times = table.times
        if self._calendar is None or times.seconds is None:
            return int(np.ptp(times.numbers)) + 1
        if (passed := int(self._calendar.numbers(times.seconds)[-1]) - self._latest) < 0:
            raise DataError(
                f"given() ends with {times.end}, and the process has already moved {-passed:,} "
                "periods past that. Give it newer values, or fit it to the history up to then."
            )
        return passed

    def _in_own_order(self, table: SeriesTable) -> Array:
        """Return a row for each observed period, with the series in the order of the process."""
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


def _as_rows(observed: Any) -> Any:
    """Return one period's number, or its dict of a number for each series, as a table."""
    is_one = isinstance(observed, Mapping) and all(
        isinstance(k, str) and isinstance(v, Real) for k, v in observed.items()
    )
    return [observed] if is_one or isinstance(observed, Real) else observed
