"""The arguments of an `Autoregressive`, by period and by series, and doubts about them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError, listed, warn
from pyscpb.tables.names import folded


@dataclass(frozen=True)
class Entries:
    """The entries of an argument in time order, from `first` on. A cycle of them repeats."""

    name: str
    entries: Sequence[Any]
    labels: Sequence[Hashable] | None = None
    is_cycle: bool = False
    first: int = 0

    @staticmethod
    def of(name: str, given: Any) -> Entries:
        """Read a dict by period, or else one entry for all periods."""
        if isinstance(given, Mapping):
            return Entries(name, list(given.values()), list(given))
        return Entries(name, [given], is_cycle=True)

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

    def after(self, count: int) -> Entries:
        return replace(self, first=self.first + count)

    def shown(self) -> Any:
        """Return one entry if all periods have it, and else the entries from the next one on."""
        if self.is_cycle and len(self.entries) == 1:
            return self.entries[0]
        found = self.following(len(self.entries) - self.first * (not self.is_cycle))
        if self.labels is None:
            return found
        return dict(zip(self.labels[self.first :], found, strict=True))


def finite_numbers(name: str, given: Any, most_axes: int) -> Array:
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


def numbers_by_period(given: Entries, most_axes: int) -> Entries:
    return replace(given, entries=[finite_numbers(given.name, k, most_axes) for k in given.entries])


def plain(value: Any) -> Any:
    """Return numbers without the axis of the series, if there is only one."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    numbers = np.squeeze(value)
    return numbers if numbers.ndim else float(numbers)


def as_vector(name: str, given: Array, width: int, who: str) -> Array:
    if given.size not in (1, width):
        raise ModelError(
            f"Autoregressive's {name} has {given.size:,} numbers for a period, and {who} needs "
            f"{width:,}: one for each of a period's elements, in their order."
            + " There is one lag, and numbers that differ by period go into a dict by period."
            * (name == "coefficient")
        )
    return np.broadcast_to(given.ravel(), width).copy()


def as_matrix(given: Array, width: int, who: str) -> Array:
    if given.ndim == 2 and given.shape != (width, width):
        raise ModelError(
            f"Autoregressive's coefficient has the shape {given.shape}, and {who} needs "
            f"{(width, width)}: a row and a column for each of a period's elements."
        )
    return given if given.ndim == 2 else np.diag(as_vector("coefficient", given, width, who))


def warn_of_levels(innovations: Array, mean: Array, last: Array, log: bool, who: str) -> None:
    """Warn where the noise or `last` seems to be a value, and not a deviation from the mean."""
    low, centre, high = np.quantile(innovations, [0.16, 0.5, 0.84], axis=0)
    unit = "the logarithm of the ratio to the mean" if log else "the deviation from the mean"
    if (is_off := np.abs(centre) > high - low).any():
        warn(
            f"The noise of {who} lies around {centre[is_off][0]:.3g}, which is added to {unit} in "
            "every period. If that is not meant, pass a noise around 0, such as norm(0, 0.2)."
        )
    if (
        is_off := (np.abs(last - mean) < np.abs(last) / 5) & (np.abs(last) > 3 * (high - low))
    ).any():
        cure = "np.log(value / mean)" if log else "value - mean"
        warn(f"last={last[is_off][0]:g} is taken as {unit} of {who}. For a value, pass {cure}.")
