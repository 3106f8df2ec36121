"""The interface of a risk measure, and what follows from it for any measure."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR, finite_threshold

_ROUNDING = 1e-8  # by which probabilities may miss their contract


@dataclass(frozen=True)
class RiskMeasure(ABC):
    """A coherent risk measure (Artzner, Delbaen, Eber and Heath, 1999) that is at least the mean.

    Such a measure is the largest mean of the costs over a convex set of probabilities, which holds
    the true ones. A subclass is a frozen dataclass of numbers, and need only find the probabilities
    at which that mean is largest.

    With two stages the measure applies to the total cost. With many it is nested: each node applies
    it to its children's costs to go.
    """

    with_two_stages: ClassVar[bool] = True
    with_many_stages: ClassVar[bool] = True

    @abstractmethod
    def adjusted_probabilities(self, costs: Array, probabilities: Array) -> Array:
        """Return the probabilities under which the mean of these costs is their risk.

        Each outcome has a finite cost and a probability above 0. A higher cost is worse, also in a
        model that maximises. The costs are scaled and shifted, and are not all equal.
        """

    def extensive_form(self) -> MeanCVaR | None:
        """Return the measure as a mean plus CVaR, if it is one.

        Two stages need this form for sampling and for service levels. Without it, all scenarios
        are listed, and each vector of adjusted probabilities gives a cut on the measure.
        """
        return None

    def as_data(self) -> dict[str, Any]:
        """Return the measure as JSON data, for a result's settings and for a checkpoint."""
        return {"measure": self.name, "parameters": asdict(self)}

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def needs_all_scenarios(self) -> bool:
        """Whether a sample gives no confidence interval for the measure."""
        form = self.extensive_form()
        return form is None or form.is_worst_case


def form_of(risk: RiskMeasure | None) -> MeanCVaR | None:
    """Return the extensive form, or None if there is no measure or it has none."""
    return None if risk is None else risk.extensive_form()


def depends_on_spread(risk: RiskMeasure | None) -> bool:
    """Tell whether the objective depends on more of the costs than their mean."""
    return risk is not None and ((form := risk.extensive_form()) is None or form.weight > 0)


def in_effect(risk: RiskMeasure | None) -> RiskMeasure | None:
    """Return the measure, or None if it leaves the objective the plain mean."""
    form = form_of(risk)
    return None if form is not None and not form.weight and form.mean_weight == 1 else risk


def outcome_weights(risk: RiskMeasure | None, costs: Array, probabilities: Array) -> Array:
    """Return the weights under which the mean of each row of finite costs is its risk.

    The engines ask a measure through this function, which holds it to its contract.
    """
    if risk is None:
        return np.broadcast_to(probabilities, costs.shape)
    if (form := risk.extensive_form()) is not None:
        return form.outcome_weights(costs, probabilities)
    possible, weights = probabilities > 0, np.zeros(costs.shape)
    true = probabilities[possible] / probabilities.sum()
    for row, own in zip(np.atleast_2d(costs), np.atleast_2d(weights), strict=True):
        own[possible] = _checked_probabilities(risk, row[possible], true)
    return weights


def risk_adjusted(
    risk: RiskMeasure | None, costs: Array, weights: Array | None = None, at: float | None = None
) -> Array:
    """Return values whose weighted mean is the risk. Infinite costs stay, and play no part.

    `at` is a threshold for CVaR to use in place of these costs' own value at risk.
    """
    feasible = np.isfinite(costs)
    if (risk := in_effect(risk)) is None or not feasible.any():
        return costs
    if (form := risk.extensive_form()) is None:
        known = costs[feasible]
        shares = np.ones(len(known)) if weights is None else weights[feasible]
        shares = shares / shares.sum()
        return costs + (outcome_weights(risk, known, shares) - shares) @ (known - shares @ known)
    at = finite_threshold(form.level, costs, weights) if at is None else at
    return np.where(feasible, form.values(np.where(feasible, costs, 0.0), at), costs)


def _checked_probabilities(risk: RiskMeasure, costs: Array, probabilities: Array) -> Array:
    if not (spread := np.ptp(costs)):
        return probabilities
    # The least cost goes first, since the mean of nearly equal costs is all rounding error.
    deviations = (costs - costs.min()) / spread
    deviations -= probabilities @ deviations
    found = risk.adjusted_probabilities(deviations, probabilities)
    if not (found.min() >= -_ROUNDING and abs(found.sum() - 1) <= _ROUNDING):
        raise ModelError(
            f"{risk.name}'s adjusted probabilities must be at least 0 and sum to 1. The least is "
            f"{found.min():.3g}, and their sum is {found.sum():.9g}."
        )
    if found @ deviations < -_ROUNDING:
        raise ModelError(
            f"{risk.name}'s adjusted probabilities lower the mean cost. They must favour the "
            "higher costs, also in a model that maximises."
        )
    found = found.clip(min=0)
    return found / found.sum()
