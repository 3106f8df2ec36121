"""A mean plus CVaR at every stage of many (Shapiro, 2011; Philpott and de Matos, 2012)."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from pyscpb.core.arrays import Array
from pyscpb.core.checks import real
from pyscpb.core.errors import ModelError
from pyscpb.reformulation.risk.cvar import check_level
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR
from pyscpb.reformulation.risk.measure import RiskMeasure


@dataclass(frozen=True)
class NestedCVaR(RiskMeasure):
    """Each stage values the cost to go at `1 - share` times its mean plus `share` times its CVaR.

    CVaR is the mean over the worst `1 - level` of that stage's outcomes.
    """

    level: float = 0.95
    share: float = 0.5
    with_two_stages = False

    def __post_init__(self) -> None:
        check_level(self, self.level)
        if not 0 <= real(self.share) <= 1:
            raise ModelError(f"NestedCVaR's share must be from 0 to 1, not {self.share!r}.")
        object.__setattr__(self, "share", real(self.share))

    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        return self.extensive_form().adjusted_probabilities(costs, probabilities)

    def extensive_form(self) -> MeanCVaR:
        return MeanCVaR(self.level, self.share, 1 - self.share)

    def as_data(self) -> dict[str, Any]:
        return asdict(self)
