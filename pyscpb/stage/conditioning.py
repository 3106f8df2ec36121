"""What a scaled problem remembers of the user's numbers."""

from __future__ import annotations

from dataclasses import dataclass

from pyscpb.common.arrays import Array
from pyscpb.stage.stage import Stage


@dataclass(frozen=True)
class Conditioning:
    """The stages in the user's units, and the absolute tolerance of each of their scaled rows."""

    first: Stage
    second: Stage
    first_factors: Array  # what each row of the first stage was multiplied by
    first_floors: Array
    second_floors: Array
    doubtful: bool  # the numbers stay far apart in any units, so more answers are checked
