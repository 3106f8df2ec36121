"""The conditional value at risk (Rockafellar and Uryasev, 2000), for two stages."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyscpb.core.arrays import Array
from pyscpb.core.checks import within
from pyscpb.core.errors import ModelError
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR
from pyscpb.reformulation.risk.measure import RiskMeasure


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean plus `weight` times CVaR, which is the mean of the worst `1 - level` of outcomes.

    The mean itself counts `mean_weight` times, so 0 gives pure CVaR.
    """

    level: float = 0.95
    weight: float = 1.0
    mean_weight: float = field(default=1.0, kw_only=True)
    with_many_stages = False

    def __post_init__(self) -> None:
        check_level(self, self.level)
        check_weights(self, self.weight, self.mean_weight)

    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        return self.extensive_form().adjusted_probabilities(costs, probabilities)

    def extensive_form(self) -> MeanCVaR:
        return MeanCVaR(self.level, self.weight, self.mean_weight)

    def as_data(self) -> dict[str, Any]:
        return self.extensive_form().as_data()


def check_level(risk: RiskMeasure, level: float) -> None:
    """Refuse a level outside (0, 1), and store it in the new measure as a float."""
    hint = " 0.95 stands for the worst 5% of outcomes."
    object.__setattr__(risk, "level", within(f"{risk.name}'s level", level, 0, 1, hint))


def check_weights(risk: RiskMeasure, weight: float, mean_weight: float) -> None:
    """Refuse weights that are negative or both 0, and store them in the new measure as floats."""
    for name, value in (("weight", weight), ("mean_weight", mean_weight)):
        object.__setattr__(risk, name, within(f"{risk.name}'s {name}", value, 0, math.inf))
    if not weight and not mean_weight:
        raise ModelError(
            f"{risk.name}'s weight and mean_weight are both 0, which leaves no objective."
        )
