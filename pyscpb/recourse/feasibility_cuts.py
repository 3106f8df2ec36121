"""Feasibility cuts: inequalities that every decision with feasible second stages satisfies."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.records import storable
from pyscpb.stage.affine import Entries
from pyscpb.stage.stage import Stage


@storable
@dataclass(frozen=True)
class FeasibilityCuts:
    """`slopes @ x <= limits`. Cut k holds because of the scenario with features `scenarios[k]`."""

    slopes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    limits: Array = field(default_factory=lambda: np.zeros(0))
    scenarios: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.limits)

    def __add__(self, other: FeasibilityCuts) -> FeasibilityCuts:
        """Of parallel cuts, only the tightest stays."""
        parts = [part for part in (self, other) if len(part)]
        if not len(other):
            return self
        slopes = np.vstack([part.slopes for part in parts])
        limits = np.concatenate([part.limits for part in parts])
        order = np.argsort(limits, kind="stable")
        kept = np.sort(order[np.unique(slopes[order] + 0.0, axis=0, return_index=True)[1]])
        return FeasibilityCuts(
            slopes[kept], limits[kept], np.vstack([p.scenarios for p in parts])[kept]
        )

    def on(self, first: Stage) -> Stage:
        """The first stage with the cuts as further rows."""
        if not len(self):
            return first
        return first.with_rows(Entries.of(self.slopes), np.full(len(self), -np.inf), self.limits)
