"""What all parts of one multistage solve share."""

from __future__ import annotations

from dataclasses import dataclass

from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.runtime.run import Run


@dataclass(frozen=True)
class MultistageContext:
    """The run, the policy graph and the indicators of one multistage solve.

    `indicators` are the figures that the user asked for. `shown` are those and then the states that
    get a fan chart. A simulated path keeps only these. `start` is an earlier policy to begin from.
    """

    run: Run
    graph: PolicyGraph
    indicators: Indicators
    shown: Indicators
    start: MultistagePolicy | None = None

    @property
    def risk(self) -> RiskMeasure | None:
        """The measure that each node applies to its children's costs to go."""
        return self.run.options.risk

    @property
    def certifies(self) -> bool:
        """Whether SDDP is to bound a gap. Nested risk has no upper bound by simulation."""
        return self.run.options.certifies and self.risk is None
