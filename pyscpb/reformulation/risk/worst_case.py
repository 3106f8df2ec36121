"""The worst scenario of a finite distribution, for two stages. It is CVaR at the level 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from pyscpb.core.arrays import Array
from pyscpb.reformulation.risk.cvar import check_weights
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR
from pyscpb.reformulation.risk.measure import RiskMeasure


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """`weight` times a finite distribution's worst outcome, plus `mean_weight` times its mean."""

    weight: float = 1.0
    mean_weight: float = 0.0
    level: ClassVar[float] = 1.0
    with_many_stages = False

    def __post_init__(self) -> None:
        check_weights(self, self.weight, self.mean_weight)

    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        return self.extensive_form().adjusted_probabilities(costs, probabilities)

    def extensive_form(self) -> MeanCVaR:
        return MeanCVaR(self.level, self.weight, self.mean_weight)

    def as_data(self) -> dict[str, Any]:
        return self.extensive_form().as_data()
