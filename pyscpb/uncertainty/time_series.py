"""The test that tells a time series from a sample of independent periods."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.uncertainty.history import Observed, is_arranged

_FALSE_ALARMS = 1e-4  # the share of independent samples that are taken for a time series
_WEAKEST = 0.25  # a correlation between neighbours below this changes a policy little


@dataclass(frozen=True)
class TimeSeries(Observed):
    """An empirical distribution whose rows are clearly autocorrelated."""

    correlation: float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"correlation": self.correlation}

    @cached_property
    def checksum(self) -> int:
        """A checksum of the rows, by which the same data is recognised in several periods."""
        return zlib.crc32(self.values.tobytes())

    def refusal(self, name: str) -> ModelError:
        """Return the error for drawing these rows as independent periods."""
        return ModelError(
            f"The Empirical of {name} is a time series: neighbouring rows have a correlation of "
            f"{self.correlation:.2f}. Its periods would be drawn independently, so the policy "
            "would promise more than it earns. Pass pyscpb.Autoregressive.fit(history) in its "
            "place, with season= if it has one. To draw the rows as independent periods all the "
            "same, pass independent=True to Empirical."
        )


def marked_if_series(source: Observed, rows: Array) -> Observed:
    """Return the source as a `TimeSeries` if its rows, in their order, are clearly autocorrelated.

    The test is on the ranks at a lag of one, whose correlation has a standard deviation of about
    1 / √n for independent rows. Rows that are sorted or grouped by a value are no time series.
    """
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    if not rows.size:
        return source
    least = scipy.stats.norm.isf(_FALSE_ALARMS / 2 / rows.shape[1]) / np.sqrt(len(rows))
    if least >= 1:
        return source
    ranks = scipy.stats.rankdata(rows, axis=0) - (len(rows) + 1) / 2
    correlations = (ranks[1:] * ranks[:-1]).sum(axis=0) / (ranks**2).sum(axis=0)
    strongest = float(correlations[np.abs(correlations).argmax()])
    if abs(strongest) < max(least, _WEAKEST) or is_arranged(rows):
        return source
    return TimeSeries(source.values, source.probabilities, source.history, strongest)
