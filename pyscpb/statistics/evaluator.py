"""Valuing a policy on scenarios, by Monte Carlo with importance sampling or on all of them.

A first-stage decision is a policy, and so is a rule for many stages. Every estimate that the
library reports comes from `Evaluator`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pyscpb.core.arrays import Array, power_above, power_below
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import LimitError
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.search import EventsFound, KnownEvents
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of
from pyscpb.runtime.workers import Workers
from pyscpb.statistics.costs import Costs
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal
from pyscpb.uncertainty.sampler import Sampler, ScenarioSet

MOST_SAMPLES = 50_000_000  # each takes 9 bytes, and thrice that under CVaR
LARGEST_DRAW = 4_000_000  # numbers in one batch of scenarios
_MOST_FIGURES = 100_000_000  # scenarios times their further figures, of 8 bytes each
_FEWEST_BATCHES, _LARGEST_BATCH = 16, 16_384
_MOST_FAILURES = 1024  # that are kept, for cuts and for messages
_DRAWS_OF_EACH = 16  # rare event, that an estimate should hold
_TAIL_DRAWS = 32  # scenarios beyond CVaR's level, that an estimate should hold


class StochasticModel(Protocol):
    """What the evaluator needs of a `Problem` or a `PolicyGraph`."""

    @property
    def sampler(self) -> Sampler: ...

    @property
    def factor(self) -> float:
        """The user's objective over the scaled one."""

    @property
    def constant(self) -> float:
        """The fixed part of the scaled objective."""

    def sample(self, seed: Seed, count: int, proposal: Proposal) -> ScenarioSet: ...

    def all_scenarios(self) -> ScenarioSet: ...


Model = TypeVar("Model", bound=StochasticModel)


@dataclass(frozen=True)
class Workload:
    """The sizes, in scenarios, that suit the cost of following a policy."""

    task: int  # enough to outweigh sending a task to a worker
    batch: float  # the most in one sampling design, which a task cannot split
    guard: int  # the most that rare events or CVaR's tail may ask of one estimate
    listable: float  # how many scenarios there are, or infinity if they cannot be listed
    threads_pay: bool


@dataclass(frozen=True)
class Followed:
    """What a policy gives in each of some scenarios. `Costs` explains the fields."""

    values: Array
    failures: list[Any]
    outputs: Array | None = None
    controls: Array | None = None


@dataclass(frozen=True)
class Draw:
    """How some scenarios were drawn: from a proposal, in equal batches with a seed each."""

    seeds: Sequence[Seed]
    proposal: Proposal


class Policy(ABC, Generic[Model]):
    """A rule that decides everything in any scenario of a model. It is sent to workers."""

    noun: ClassVar[str] = "policy"  # what messages call it

    def outputs(self, model: Model) -> int:
        """Return how many further figures `follow` keeps of every scenario."""
        return 0

    @abstractmethod
    def workload(self, model: Model) -> Workload: ...

    @abstractmethod
    def follow(
        self, model: Model, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        """Return the checked cost in each scenario, which is +inf where the policy fails.

        `draw` is None for scenarios that were listed.
        """

    @abstractmethod
    def fault(self, model: Model, failure: Any) -> str:
        """Say which rows cannot hold in one of the failures, and when."""

    def rare_events(
        self, model: Model, axes: Axes, risk: RiskMeasure | None, seed: Seed, deadline: Deadline
    ) -> EventsFound:
        """Return the rare events that matter to what is estimated of this policy."""
        return EventsFound()

    def missed_limits(self, model: Model, costs: Costs, confidence: float) -> str:
        """Say which service levels these costs show the policy to miss, if it has any."""
        return ""


@dataclass(frozen=True)
class Evaluator:
    """Values policies on the same scenarios, which follow from the seed and the model.

    Attributes:
        samples: At least so many scenarios are drawn. If there are no more, all are listed.
        proposal: The distribution to draw from. Likelihood ratios weight its draws.
        scenarios: Scenarios to use in place of the model's own, such as those of a backtest.
    """

    workers: Workers
    seed: Seed
    samples: int
    deadline: Deadline = NEVER
    proposal: Proposal = TRUE_DISTRIBUTION
    scenarios: ScenarioSet | None = None

    def __post_init__(self) -> None:
        if self.samples > MOST_SAMPLES:
            raise LimitError(
                f"{self.samples:,} samples are more than the limit of {MOST_SAMPLES:,}. Average "
                "several calls with different seeds."
            )

    def costs(self, model: Model, policy: Policy[Model]) -> Costs:
        """Follow a policy in every scenario."""
        workload, outputs = policy.workload(model), policy.outputs(model)
        if self.samples * outputs > _MOST_FIGURES:
            raise LimitError(
                f"{self.samples:,} samples of {outputs:,} figures are more than the limit of "
                f"{_MOST_FIGURES:,} together. Ask for fewer of either."
            )
        if self._lists_all(workload):
            return self._listed(model, policy, workload)
        return self._sampled(model, policy, workload)

    def seeking_rare_events(
        self, *plans: tuple[Model, Policy[Model]], risk: RiskMeasure | None = None
    ) -> Evaluator:
        """Return the evaluator that draws the rare events which matter under any of the policies.

        Each comes with its own form of one model.
        """
        model, policy = plans[0]
        known, workload = KnownEvents(model.sampler), policy.workload(model)
        if self._lists_all(workload):
            return self
        for number, (model, policy) in enumerate(plans):
            seed = (*self.seed, Purpose.PILOT, number)
            found = policy.rare_events(model, known.axes, risk, seed, self.deadline)
            known.add(np.array([number]), found)
        least = samples_to_show(model.sampler, known.proposal, risk, workload.guard)
        return replace(self, samples=max(self.samples, least), proposal=known.proposal)

    def _lists_all(self, workload: Workload) -> bool:
        return self.scenarios is not None or workload.listable <= self.samples

    def _listed(self, model: Model, policy: Policy[Model], workload: Workload) -> Costs:
        scenarios = model.all_scenarios() if self.scenarios is None else self.scenarios
        starts = range(0, len(scenarios), workload.task)
        tasks = [(policy, scenarios.features[first : first + workload.task]) for first in starts]
        parts = list(self.workers.map(_follow_listed, model, self.deadline, tasks))
        values, failures, outputs, _ = _joined(parts, ())
        return Costs(values, scenarios.weights, True, failures, model.constant, outputs)

    def _sampled(self, model: Model, policy: Policy[Model], workload: Workload) -> Costs:
        size = power_below(min(self.samples / _FEWEST_BATCHES, _LARGEST_BATCH, workload.batch))
        batches, each = max(math.ceil(self.samples / size), 2), max(workload.task // size, 1)
        seeds = [(*self.seed, batch) for batch in range(batches)]
        tasks = (
            (policy, seeds[first : first + each], size, self.proposal)
            for first in range(0, batches, each)
        )
        parts, ratios = zip(
            *self.workers.map(_follow_drawn, model, self.deadline, tasks), strict=True
        )
        values, failures, outputs, controls = _joined(parts, (batches,))
        weights = np.concatenate(ratios).reshape(batches, size) if self.proposal else None
        shown = self.proposal.meets_strata(values.size)
        return Costs(values, weights, False, failures, model.constant, outputs, controls, shown)


def _follow_listed(model: Any, deadline: Deadline, policy: Policy, scenarios: Array) -> Followed:
    return policy.follow(model, deadline, scenarios)


def _follow_drawn(
    model: Any, deadline: Deadline, policy: Policy, seeds: list[Seed], size: int, proposal: Proposal
) -> tuple[Followed, Array]:
    """Draw a batch for each seed, and return what follows in it with the likelihood ratios."""
    batches = [model.sample(seed, size, proposal) for seed in seeds]
    followed = policy.follow(
        model, deadline, np.vstack([b.features for b in batches]), Draw(seeds, proposal)
    )
    return followed, np.concatenate([b.ratios if proposal else np.zeros(0) for b in batches])


def _joined(
    parts: Sequence[Followed], batches: tuple[int, ...]
) -> tuple[Array, list[Any], Array | None, Array | None]:
    """Return the fields of all parts together, with an axis for any batches."""

    def whole(arrays: list[Any]) -> Any:
        if arrays[0] is None:
            return None
        joined = np.concatenate(arrays)
        return joined.reshape(*batches, len(joined) // math.prod(batches), *joined.shape[1:])

    return (
        whole([part.values for part in parts]),
        [failure for part in parts for failure in part.failures][:_MOST_FAILURES],
        whole([part.outputs for part in parts]),
        whole([part.controls for part in parts]),
    )


def samples_for_each_event(proposal: Proposal, draws: float, most: int) -> int:
    """Return the size of a sample that holds each of a proposal's events so many times."""
    return min(power_above(draws / proposal.least_frequency), most) if proposal else 0


def samples_to_show(
    sampler: Sampler, proposal: Proposal, risk: RiskMeasure | None, most: int
) -> int:
    """Return the fewest scenarios that show each known event, and the tail that CVaR averages."""
    size = samples_for_each_event(proposal, _DRAWS_OF_EACH, most)
    draws_the_tail = proposal and all(source.uniforms for source in sampler.sources)
    form = form_of(risk)
    if form is None or not form.weight or form.is_worst_case or draws_the_tail:
        return size
    return max(size, min(power_above(_TAIL_DRAWS / (1 - form.level)), most))
