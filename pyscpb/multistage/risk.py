"""The nested risk measure, and the weights by which it is a mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import real, within
from pyscpb.core.errors import ModelError


@dataclass(frozen=True)
class NestedCVaR:
    """Each stage weighs the cost to go by `1 - share` for its mean and `share` for its CVaR.

    CVaR is the mean over the worst `1 - level` share of that stage's outcomes.
    """

    level: float = 0.95
    share: float = 0.5

    def __post_init__(self) -> None:
        hint = " 0.95 stands for the worst 5% of outcomes."
        object.__setattr__(self, "level", within("NestedCVaR's level", self.level, 0, 1, hint))
        if not 0 <= real(self.share) <= 1:
            raise ModelError(f"NestedCVaR's share must be from 0 to 1, not {self.share!r}.")
        object.__setattr__(self, "share", real(self.share))


def adjusted(risk: NestedCVaR | None, chances: Array, values: Array) -> Array:
    """Return for each row of values the weights under which their mean is the risk measure."""
    weights = np.broadcast_to(chances, values.shape)
    if risk is None:
        return weights
    order = np.argsort(-values, axis=1, kind="stable")
    covered = np.minimum(chances[order].cumsum(axis=1) / (1 - risk.level), 1.0)
    tail = np.empty(values.shape)
    np.put_along_axis(tail, order, np.diff(covered, axis=1, prepend=0.0), axis=1)
    return (1 - risk.share) * weights + risk.share * tail
