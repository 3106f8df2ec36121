"""The part of a checkpoint that every later release can go on from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite


@dataclass(frozen=True)
class SavedDecision:
    """A run's best decision and its feasibility cuts, in the user's units.

    The cuts are `slopes @ decision <= limits`, and cut k comes from the random values
    `scenarios[k]`. `samples` were spent on the decision. `generation` counts the upgrades that the
    work has been carried across.
    """

    decision: Array
    slopes: Array
    limits: Array
    scenarios: Array
    samples: int
    generation: int = 0

    @staticmethod
    def of(problem: Problem, point: Array, cuts: FeasibilityCuts, samples: int) -> SavedDecision:
        """Convert from a transformed problem, leaving out the variables that we added to it."""
        count = len(problem.first_labels.variables)
        units = np.broadcast_to(problem.units, len(point))[:count]
        slopes = cuts.slopes[:, :count] / units if len(cuts) else np.zeros((0, count))
        scenarios = cuts.scenarios[:, : problem.sampler.size]
        limits = cuts.limits + (slopes * problem.origin).sum(axis=1)
        return SavedDecision(problem.decision_at(point), slopes, limits, scenarios, samples)

    def cuts_for(self, problem: Problem) -> FeasibilityCuts:
        """Return the cuts in the variables and units of a transformed problem."""
        if not len(self.limits):
            return FeasibilityCuts()
        added = problem.first.variables - len(self.decision)
        slopes = np.pad(self.slopes, ((0, 0), (0, added))) * problem.units
        largest = np.abs(slopes).max(axis=1)
        scale = np.where(largest > 0, largest, 1.0)
        features = problem.features.of(self.scenarios, problem.sampler)
        limits = self.limits - (self.slopes * problem.origin).sum(axis=1)
        return FeasibilityCuts(slopes / scale[:, None], limits / scale, features)

    def with_cuts_that_hold(self, sampler: Sampler) -> SavedDecision:
        """Keep the cuts whose scenarios this sampler is known to be able to draw.

        Any other cut might exclude the optimum, and so make a gap look smaller than it is.
        """
        if not len(self.limits):
            return self
        kept = np.ones(len(self.limits), dtype=bool)
        for source, span in sampler.spans():
            if isinstance(source, Finite):  # the fingerprint holds all of its values
                continue
            values, box = self.scenarios[:, span], source.box()
            kept &= box is not None and ((box[0] <= values) & (values <= box[1])).all(axis=1)
        slopes, limits, scenarios = self.slopes[kept], self.limits[kept], self.scenarios[kept]
        return replace(self, slopes=slopes, limits=limits, scenarios=scenarios)

    def as_data(self, names: list[str]) -> dict[str, Any]:
        """Return the JSON data of a checkpoint, given the first-stage variables' names."""
        cuts = zip(self.slopes.tolist(), self.limits.tolist(), self.scenarios.tolist(), strict=True)
        return {
            "decision": dict(zip(names, self.decision.tolist(), strict=True)),
            "feasibility_cuts": [
                {"coefficients": slope, "limit": limit, "scenario": scenario}
                for slope, limit, scenario in cuts
            ],
            "samples": self.samples,
            "generation": self.generation,
        }

    @staticmethod
    def from_data(data: dict[str, Any], names: list[str]) -> SavedDecision:
        """Read what `as_data` has written."""
        cuts = data["feasibility_cuts"]
        slopes = np.array([cut["coefficients"] for cut in cuts], dtype=float)
        return SavedDecision(
            np.array([data["decision"][name] for name in names], dtype=float),
            slopes.reshape(len(cuts), len(names)),
            np.array([cut["limit"] for cut in cuts], dtype=float),
            np.array([cut["scenario"] for cut in cuts], dtype=float),
            int(data["samples"]),
            int(data["generation"]),
        )
