"""Service levels and risk limits: second-stage rows that need not hold in every scenario."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage

# "shortfall" limits the mean violation of a row. It is the integrated chance constraint of SMPS.
Kind = Literal["mean", "cvar", "chance", "shortfall"]


@dataclass(frozen=True)
class ConstraintType:
    """The type of a probabilistic constraint: on a mean, a CVaR, a probability or a shortfall.

    `level` is CVaR's level or the probability. The rows of a `joint` chance constraint must hold
    together.
    """

    kind: Kind
    level: float = 0.0
    joint: bool = False

    @property
    def call(self) -> str:
        """The method by which a user declares such a constraint, for messages."""
        return f"{'expectation' if self.kind == 'mean' else self.kind}_constraint()"

    def two_sided(self, name: str) -> ModelError:
        """Return the error for a range or an equality, which this type does not take."""
        return ModelError(
            f"{self.call} takes inequalities with one side, whose tail is the side that breaks "
            f"them, and {name} is a range or an equality. Write a row for each side."
        )


@dataclass(frozen=True)
class Requirement:
    """One service level: an expectation, CVaR or chance constraint on second-stage rows.

    Only a chance constraint has several rows.

    `level` is CVaR's level or the probability, and `lower` and `upper` are the limits in the user's
    units. `constant` is the part of the row as it was written that has moved into them.
    """

    name: str
    kind: Kind
    rows: tuple[int, ...]
    level: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    constant: float = 0.0

    @property
    def origin(self) -> float:
        """The limit from which the constraint's level is measured."""
        if self.kind == "chance":
            return self.level
        return self.upper if self.upper < math.inf else self.lower


@dataclass(frozen=True, eq=False)
class Coupling:
    """The service levels in the form `lowest[k]` ≤ E[level k] ≤ 0, which couples the scenarios.

    The first `priced` requirements get Lagrange multipliers. The level of each is a row of `levels`
    times the second stage's columns, plus its offset. `tails` holds in the same way the row whose
    CVaR is meant.

    The chance constraints follow. Each has a variable in `violations` that relaxes its rows, at the
    cost that the scenario's feature in `penalties` gives. Its level is 1 where that variable is
    above 0, less the share of scenarios that may fail.
    """

    requirements: tuple[Requirement, ...]
    levels: Entries
    offsets: Affine
    tails: Entries
    tail_offsets: Affine
    violations: Array
    penalties: Array
    lowest: Array
    units: Array  # the user's quantity is its requirement's origin plus this times the level
    tolerances: Array  # by which the solvers' own errors may pass a limit
    costliest: Array  # the most that a variable in a requirement's rows costs, for a unit of them
    neutral_first: Stage  # these two have the user's objective, without the risk
    neutral: Stage
    has_mean: bool  # whether the objective counts the mean, so that every scenario's cost matters

    @property
    def priced(self) -> int:
        """The number of requirements that have multipliers: all but the chance constraints."""
        return len(self.offsets)

    @property
    def chances(self) -> tuple[Requirement, ...]:
        return self.requirements[self.priced :]
