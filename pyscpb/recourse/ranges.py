"""The ranges of a model's coefficients, for `describe` and for errors that blame the scaling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import listed
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.extremes import INFINITE
from pyscpb.reformulation.problem import Problem

_PROBES = 64  # scenarios that show the size of the random numbers
_BADLY_SCALED = 1e6  # the ratio at which a row's small terms are within its large ones' tolerance
_SHOWN = 3  # rows in an error


@dataclass(frozen=True)
class _Range:
    """The least and the largest of some magnitudes. 0 and infinity are left out."""

    least: float
    largest: float

    @property
    def ratio(self) -> float:
        return self.largest / self.least

    def __str__(self) -> str:
        if self.least > self.largest:
            return "none"
        if self.least == self.largest:
            return f"{self.least:.3g}"
        return f"{self.least:.3g} to {self.largest:.3g}"


class Ranges:
    """The smallest and largest magnitudes in both stages, in the user's units.

    Those of random coefficients come from a small sample.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._first, self._second = problem.first, problem.second
        if problem.conditioning is not None:
            self._first, self._second = problem.conditioning.first, problem.conditioning.second
        self._features = problem.scenarios((0, Purpose.SCALE), _PROBES)

    def lines(self) -> list[str]:
        """Return the lines of `describe`."""
        lines = ["Ranges of the numbers:"]
        for name, stage in (("first", self._first), ("second", self._second)):
            lines.append(
                f"  {name} stage: coefficients {self._of(stage.matrix.value)}; "
                f"costs {self._of(stage.cost)}; "
                f"sides {self._of(stage.row_lower, stage.row_upper, below=INFINITE)}; "
                f"bounds {self._of(stage.lower, stage.upper, below=INFINITE)}"
            )
        if wide := [
            f"{name} ({span})" for name, span in self._rows() if span.ratio >= _BADLY_SCALED
        ]:
            lines.append(
                f"Badly scaled rows, with their coefficients: {listed(wide)}. Answers are checked "
                "against them, but a smaller big-M or other units may solve faster."
            )
        return lines

    def cause(self) -> str:
        """Return the sentences of an error that point at the numbers most likely to blame."""
        first, second = self._first, self._second
        rows = [f"{span} in {name}" for name, span in self._rows()[:_SHOWN] if span.ratio > 1]
        sides = (first.row_lower, first.row_upper, second.row_lower, second.row_upper)
        bounds = (first.lower, first.upper, second.lower, second.upper)
        parts = [
            *rows,
            f"{self._of(first.cost, second.cost)} in the objective",
            f"{self._of(*sides, *bounds, below=INFINITE)} in the sides and bounds",
        ]
        return (
            f"The widest ranges of numbers are {'; '.join(parts)}. Choose units that bring them "
            "closer, and make a big-M or a penalty no larger than it needs to be."
        )

    def of_row(self, row: int, first_stage: bool) -> str:
        """Describe a row, as in `capacity[north], whose coefficients are 1 to 1e+09`.

        The text is empty for a row that the library added.
        """
        problem = self._problem
        stage, labels = (
            (self._first, problem.first_labels)
            if first_stage
            else (self._second, problem.second_labels)
        )
        if row >= len(labels.rows):
            return ""
        name, span = self._rows_of(stage, labels)[row]
        return f"{name}, whose coefficients are {span}"

    def _rows(self) -> list[tuple[str, _Range]]:
        """Return the rows of both stages, the widest first."""
        rows = self._rows_of(self._first, self._problem.first_labels)
        rows += self._rows_of(self._second, self._problem.second_labels)
        return sorted(rows, key=lambda row: -row[1].ratio)

    def _rows_of(self, stage: Stage, labels: Labels) -> list[tuple[str, _Range]]:
        least, largest = np.full(stage.rows, np.inf), np.zeros(stage.rows)
        low, high = self._sizes(stage.matrix.value)
        np.minimum.at(least, stage.matrix.row, low)
        np.maximum.at(largest, stage.matrix.row, high)
        return list(zip(labels.rows, map(_Range, least.tolist(), largest.tolist()), strict=False))

    def _of(self, *vectors: Affine, below: float = np.inf) -> _Range:
        low, high = self._sizes(Affine.join(*vectors), below)
        return _Range(float(low.min(initial=np.inf)), float(high.max(initial=0.0)))

    def _sizes(self, vector: Affine, below: float = np.inf) -> tuple[Array, Array]:
        """Return each entry's least and largest magnitude, or +inf and 0 if it has none."""
        low, high = np.empty(len(vector)), np.empty(len(vector))
        for chosen, features in (
            (vector.random, self._features),
            (~vector.random, self._features[:1]),
        ):
            sizes = np.abs(vector[chosen].at(features))
            meant = (sizes > 0) & (sizes < below)
            low[chosen] = sizes.min(axis=0, initial=np.inf, where=meant)
            high[chosen] = sizes.max(axis=0, initial=0.0, where=meant)
        return low, high
