"""A multistage problem as it was written: one model over all periods, and what is known when."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem

AT_FIRST_USE = -1  # in place of the period in which a random value is revealed


@dataclass(frozen=True, eq=False)
class Horizon:
    """The whole model is the second stage of `problem`, whose first stage is empty.

    Period p has two *moments*: 2p before its random values are seen, and 2p + 1 after.
    """

    problem: Problem
    periods: tuple[Hashable, ...]
    moments: Array  # at which each variable is decided
    revealed: Array  # the period of each random value, or `AT_FIRST_USE`
    untimed: tuple[str, ...] = ()  # the variables decided at the start for lack of a time index
    openings: tuple[int, ...] = ()  # the columns whose time index comes before the first period

    def period_at(self, moment: int) -> str:
        """`period 3`, for a message."""
        return f"period {self.periods[moment // 2]}"
