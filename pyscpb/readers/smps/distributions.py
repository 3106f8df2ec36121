"""The distributions of a stoch file, as sources for the sampler."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.readers.smps.lines import INFINITY, Line
from pyscpb.uncertainty.sources import Finite

# Files round their probabilities, to three digits at worst. A larger miss is a lost outcome.
PROBABILITY_TOLERANCE = 1.001e-3
_FLOAT_ERROR = 1e-9  # of a sum of a million probabilities that are written at full precision
CORE = -1  # the parent of an outcome that inherits from no other

CONTINUOUS = {
    "NORMAL": "the mean and a variance that is not negative",
    "UNIFORM": "the lower end and then the upper end",
    "GAMMA": "a positive scale and a positive shape",
    "BETA": "two positive shapes",
    "LOGNORM": "the mean and the variance of the logarithm, for a finite expected value",
}


def continuous_distribution(line: Line, family: str, first: float, second: float) -> Any:
    """Return the SciPy distribution of an INDEP line, or its one value if it has no width."""
    if family == "NORMAL" and second >= 0:
        return scipy.stats.norm(first, math.sqrt(second)) if second else first
    if family == "UNIFORM" and first <= second:
        return scipy.stats.uniform(first, second - first) if first < second else first
    if family == "GAMMA" and min(first, second) > 1 / INFINITY:
        return scipy.stats.gamma(second, scale=first)
    if family == "BETA" and min(first, second) > 1 / INFINITY:
        return scipy.stats.beta(first, second)
    if family == "LOGNORM" and second >= 0 and abs(first) + second / 2 < math.log(INFINITY):
        median = math.exp(first)
        return scipy.stats.lognorm(math.sqrt(second), scale=median) if second else median
    raise line.error(f"{family} takes {CONTINUOUS[family]}, not {first:g} and {second:g}.")


@dataclass(frozen=True, slots=True)
class DiscreteOutcomes:
    """The outcomes of one discrete value, one block or all scenarios, each as its changes."""

    title: str
    line: Line
    probabilities: array[float]
    parents: array[int]
    starts: array[int]  # of each outcome in `columns` and `values`
    columns: array[int]
    values: array[float]

    @staticmethod
    def empty(title: str, line: Line) -> DiscreteOutcomes:
        return DiscreteOutcomes(
            title, line, array("d"), array("i"), array("i"), array("i"), array("d")
        )

    def __len__(self) -> int:
        return len(self.probabilities)

    def open(self, line: Line, probability: str, parent: int) -> None:
        """Begin an outcome, which has its `parent`'s values unless it changes them."""
        chance = line.value(probability)
        if chance < 0:
            raise line.error(f"the probability {probability} is negative.")
        self.probabilities.append(chance)
        self.parents.append(parent)
        self.starts.append(len(self.values))

    def change(self, column: int, value: float) -> None:
        """Set one value of the latest outcome."""
        self.columns.append(column)
        self.values.append(value)

    def rounded_sum(self) -> str | None:
        """Return the sum of the probabilities in words, or None if it is 1."""
        total = math.fsum(self.probabilities)
        return f"{total:.10g} for {self.title}" if abs(total - 1) > _FLOAT_ERROR else None

    def finite(self, unchanged: Array) -> Finite:
        """Return the distribution. `unchanged` holds the values that leave the core as it is."""
        chances = np.asarray(self.probabilities)
        total = chances.sum()
        if abs(total - 1) > PROBABILITY_TOLERANCE:
            raise self.line.error(
                f"the probabilities of {self.title} sum to {total:.6g}, not 1. "
                "Correct them, or add the missing outcomes."
            )
        columns, values = np.asarray(self.columns), np.asarray(self.values)
        table = np.empty((len(self), len(unchanged)))
        ends = [*self.starts[1:], len(values)]
        for k, (parent, start, end) in enumerate(zip(self.parents, self.starts, ends, strict=True)):
            table[k] = unchanged if parent == CORE else table[parent]
            table[k, columns[start:end]] = values[start:end]
        return Finite(table[chances > 0], chances[chances > 0] / total)
