"""The risk measure of a stored result, read from what `RiskMeasure.as_data` wrote."""

from __future__ import annotations

from typing import Any

from pyscpb.reformulation.risk.chi_squared import ChiSquared
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.measure import RiskMeasure, in_effect
from pyscpb.reformulation.risk.nested_cvar import NestedCVaR
from pyscpb.reformulation.risk.worst_case import WorstCase


def risk_from(data: dict[str, Any] | None) -> RiskMeasure | None:
    """Rebuild a stored mean plus CVaR. Service levels, which need this, take no other measure."""
    if not data:
        return None
    weight, mean_weight = data["weight"], data.get("mean_weight", 1.0)
    if data["level"] == 1:
        return WorstCase(weight, mean_weight)
    return CVaR(data["level"], weight, mean_weight=mean_weight)


def nested_risk_from(data: dict[str, Any] | None) -> RiskMeasure | None:
    """Rebuild the stored measure of a multistage result."""
    if not data:
        return None
    return ChiSquared(**data["parameters"]) if "measure" in data else NestedCVaR(**data)


def is_plain_mean(data: dict[str, Any] | None) -> bool:
    """Tell whether the objective under a stored measure was the expected cost."""
    return not data or ("measure" not in data and in_effect(risk_from(data)) is None)
