"""What a node's solutions are checked against, and the tightening of its big-Ms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.check import Check
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.graph.lattice import Transitions
from pyscpb.reformulation.big_m import (
    Range,
    feature_range,
    has_large_switches,
    implied_bounds,
    shrunk,
)
from pyscpb.reformulation.problem import Problem


@dataclass(frozen=True, eq=False)
class Safeguards:
    """A node's stage as the user wrote it, with the tolerances that its solutions must meet.

    Attributes:
        written: The scaled stage, before any big-M is tightened.
        floors: The absolute tolerance of each row, which follows the user's units.
        exact_columns: The columns whose terms are no excuse for missing a row: the incoming integer
            states, and any running sum that holds a big-M.
        features: The range of the features for which the tightened big-Ms are large enough.
        is_doubtful: Whether the model's numbers are so far apart that they may mislead a solver.
    """

    written: Stage
    floors: Array
    exact_columns: Array
    features: Range
    is_doubtful: bool

    @cached_property
    def check(self) -> Check:
        """The check of the stage's solutions."""
        return Check(self.written, self.floors, self.exact_columns)

    @property
    def exact_inputs(self) -> Array:
        """The incoming states among the `exact_columns`."""
        return self.exact_columns[self.exact_columns < self.written.inputs]

    def is_beyond_range(self, features: Array) -> Array:
        """Mark the rows of `features` for which a tightened big-M may be too small."""
        low, high = self.features
        return ((features < low) | (features > high)).any(axis=1)


def tightened(
    whole: Stage, problem: Problem, transitions: Sequence[Transitions]
) -> tuple[Stage, Range]:
    """Return the whole model with its big-Ms shrunk, and the features for which that is valid.

    The bounds that shrink them are the same on every path. Holding an optimal policy within them
    therefore keeps it nonanticipative, and the optimum stays as it is.
    """
    if not has_large_switches(whole, whole.integers):
        endless = np.full(problem.sampler.size + problem.features.extra, np.inf)
        return whole, (-endless, endless)
    low, high = features = feature_range(problem)
    for each in transitions:  # a chain's values are all known, however rarely they are drawn
        low[each.places], high[each.places] = each.values.min(axis=0), each.values.max(axis=0)
    return shrunk(whole, whole.integers, implied_bounds(whole, features), features), features
