"""The compiled two-stage problem: plain, picklable data that knows nothing of Pyomo."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyscpb.features import Features
from pyscpb.labels import Labels
from pyscpb.sampling.sampler import Sampler
from pyscpb.stage import Stage


@dataclass(frozen=True)
class Problem:
    """Minimise the first stage's objective plus the mean optimum of the second.

    The inputs of `second` are the variables of `first`. The user's objective is `sign` times
    ours, so that the inside always minimises.
    """

    first: Stage
    second: Stage
    sampler: Sampler
    first_labels: Labels
    second_labels: Labels
    sign: float = 1.0
    features: Features = field(default_factory=Features)
    unproved: tuple[str, ...] = ()  # rows and objectives whose convexity no rule proves
    force_ipopt: bool = False
