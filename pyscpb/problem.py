"""The compiled two-stage problem: plain, picklable data that knows nothing of Pyomo."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from pyscpb.features import Features
from pyscpb.sampling.sampler import Sampler
from pyscpb.stage import Stage


@dataclass(frozen=True)
class Variable:
    """`acres[wheat]` is the element `("wheat",)` of the component `acres`."""

    name: str
    component: str
    index: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Labels:
    """The user's names for the variables and rows of a stage."""

    variables: tuple[Variable, ...]
    rows: tuple[str, ...]
    negated: frozenset[int] = frozenset()  # rows stored as minus the row that the user wrote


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
