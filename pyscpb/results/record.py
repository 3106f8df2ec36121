"""The data of a result. Everything that shows or writes a result depends on this alone."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from pyscpb.core.stage.labels import Caption, Element
from pyscpb.results import digits

Status = Literal["gap_reached", "optimal", "finished", "sample_limit", "time_limit", "interrupted"]

# A stored result may give a set without a name as its class in Pyomo, such as OrderedScalarSet_2.
_PYOMO_CLASS = re.compile(
    r"((Abstract)?(Finite|Infinite|Ordered|Sorted)(ScalarSet|ScalarRangeSet|SetOf)"
    r"|Set(Union|Intersection|Difference|SymmetricDifference|Product)_(Finite|Infinite|Ordered)Set)"
    r"(_\d+)?"
)


@dataclass(frozen=True)
class Estimate:
    """A mean with its confidence interval. An exact value has `low == high`.

    `infeasible` is the share of scenarios that had no feasible second stage. Unless it is 0,
    the mean is conditional on the others.
    """

    mean: float
    low: float
    high: float
    confidence: float = 0.95
    samples: int = 0
    infeasible: float = 0.0

    def __str__(self) -> str:
        remarks = []
        if self.low != self.high and digits.finite(self.mean, self.low, self.high):
            remarks.append(f"{digits.percent(self.confidence, up=False)} confidence")
        if self.infeasible:
            remarks.append(f"without the {digits.percent(self.infeasible)} of infeasible scenarios")
        text = digits.interval(self.mean, self.low, self.high)
        if remarks and text.endswith(")"):
            return f"{text[:-1]}, {', '.join(remarks)})"
        return f"{text} ({', '.join(remarks)})" if remarks else text


@dataclass(frozen=True)
class Progress:
    """One line of a run's history. Its values are costs or profits, as in the user's model.

    `estimate` is the objective of the best decision so far, on the sample that the phase works
    with. `bound` is a confidence bound on the optimum, once there is one.
    """

    samples: int
    seconds: float
    estimate: float | None
    bound: float | None
    phase: str


@dataclass(frozen=True)
class ConstraintLevel:
    """How a decision meets an expectation, CVaR or chance constraint.

    `estimate` is the mean or the CVaR of the row, or the probability that the rows hold. `price` is
    the constraint's Lagrange multiplier: the derivative of the optimal objective in the `limit`, or
    None where there is none. `out_of_sample` is the same figure on new data, as in `Result`.
    """

    estimate: Estimate
    limit: float
    price: float | None
    kind: str = "mean"
    sense: str = "<="
    level: float | None = None  # of CVaR
    out_of_sample: Estimate | None = None


@dataclass(frozen=True)
class RiskFigures:
    """The total objective's mean, its CVaR, and the value at risk, where that tail begins."""

    mean: Estimate
    cvar: Estimate
    var: Estimate


FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Fan:
    """A quantity over time under a policy. Each period has its quantiles at `FAN_LEVELS`."""

    name: str
    periods: tuple[str, ...]
    quantiles: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Record:
    """The fields of a `Result`, without the methods that show and save it."""

    decision: dict[str, float]
    objective: Estimate
    gap: float | None
    absolute_gap: float | None
    status: Status
    samples: int  # second-stage evaluations spent on finding the decision
    sense: Literal["minimize", "maximize"] = "minimize"
    method: str = "auto"
    seed: int = 0
    seconds: float = 0.0
    # Where set, an upper confidence bound on the chance that the second stage is infeasible;
    # the objective and the gap are then conditional on its being feasible.
    infeasibility: float | None = None
    # The 0th to 100th percentile of one scenario's total objective under the decision.
    percentiles: tuple[float, ...] = ()
    history: tuple[Progress, ...] = ()
    notes: tuple[str, ...] = ()
    # The arguments of the solve, as JSON data. "risk" is None, or has a "level", a "weight" and
    # perhaps a "mean_weight". `objective` is then the weighted sum of the mean and CVaR.
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    variables: tuple[Element, ...] = ()  # in the order of `decision`
    # What the method itself reports, as JSON data, such as SCPB's stepsize and cycle lengths.
    details: dict[str, Any] = field(default_factory=dict)
    risk: RiskFigures | None = None
    constraints: dict[str, ConstraintLevel] = field(default_factory=dict)
    # What the second stage must know to keep those constraints, as JSON data.
    multipliers: dict[str, Any] = field(default_factory=dict)
    # The derivatives of the optimal objective in the right-hand side of each first-stage row, and
    # in each variable's bound. Both are empty where they were not found.
    duals: dict[str, float] = field(default_factory=dict)
    reduced_costs: dict[str, float] = field(default_factory=dict)
    # The mean objective by stage and by its named Expressions, and the means that the user named.
    stages: dict[str, Estimate] = field(default_factory=dict)
    parts: dict[str, Estimate] = field(default_factory=dict)
    indicators: dict[str, Estimate] = field(default_factory=dict)
    captions: dict[str, Caption] = field(default_factory=dict)  # by component
    # With many stages: the policy as JSON data, and how the states and the indicators spread.
    policy: dict[str, Any] = field(default_factory=dict)
    fans: tuple[Fan, ...] = ()
    # The objective on new data, by cross-validation, where a history is a sample.
    out_of_sample: Estimate | None = None


def entries(record: Record) -> list[tuple[Element, float]]:
    """Return each element of the decision with its value.

    A name that `variables` lacks stands for a scalar.
    """
    known = {element.name: element for element in record.variables}
    return [
        (known.get(name) or Element(name, name), float(value))
        for name, value in record.decision.items()
    ]


def set_names(record: Record, element: Element) -> list[str]:
    """The name of the set behind each part of an element's index, or "" where it has none."""
    sets = record.captions.get(element.component, Caption()).sets
    if len(sets) != len(element.index):
        return [""] * len(element.index)
    return ["" if _PYOMO_CLASS.fullmatch(name) else name for name in sets]
