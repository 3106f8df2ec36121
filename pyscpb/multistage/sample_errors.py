"""The two errors of cuts on large samples, measured where a forward pass leads.

The planes lie under the value, which only loosens the bound. The sample itself may err either way.
The cuts' bound is at most what the true optimal policy costs on that sample, whose error has the
mean 0. Its spread is estimated with the trained policy, as in the single replication procedure
(Bayraksan and Morton, 2006).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Seed, generator
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.large_sample import LargeSample
from pyscpb.multistage.outcomes import large_sample_of
from pyscpb.multistage.sddp import SDDP, Visits
from pyscpb.multistage.stage_solver import solve_node
from pyscpb.multistage.tasks import Map, planes_of
from pyscpb.uncertainty.proposal import Proposal

_PATHS, _TESTED = 32, 8  # that are probed, and the further outcomes that are solved on each
_FEWEST_SAMPLES, _SAMPLES_IN_ALL = 3, 48  # fresh ones, for each node and for all together


@dataclass(frozen=True)
class NodeErrors:
    """What the probe of one node shows.

    Attributes:
        loss: How far the highest plane lies under the value, on average.
        bending: The covariance of the value's slopes in the features, at one state.
        means: The planes' mean on each of some fresh samples.
    """

    loss: float
    bending: Array
    means: Array


def probed(
    method: SDDP,
    distributions: Sequence[Outcomes],
    proposals: Sequence[Proposal],
    seed: Seed,
    run: Map,
    with_samples: bool = False,
) -> dict[int, NodeErrors]:
    """Probe each node that has a large sample, along paths of the `distributions`."""
    solves, visits = method.solves, method.from_the_start(_PATHS, distributions)
    method.solves = solves  # a probe is no training
    numbers = [number for number in visits if method.outcomes[number].large is not None]
    samples = max(_SAMPLES_IN_ALL // max(len(numbers), 1), _FEWEST_SAMPLES) * with_samples

    def tasks() -> Iterator[tuple]:
        for number in numbers:
            own, each = method.outcomes[number], visits[number]
            cuts, branches = (
                method.costs_to_go[own.node.child],
                each.drawn // len(distributions[number].noise),
            )
            yield (
                number,
                own,
                cuts,
                method.state_bound,
                each,
                branches,
                proposals[number],
                samples,
                (*seed, number),
            )

    found = run(_probe, method.graph, method.deadline, list(tasks()))
    return dict(zip(numbers, found, strict=True))


def sampling_margin(errors: dict[int, NodeErrors], alpha: float) -> float:
    """Return what the samples' error exceeds with the chance `alpha`, by Welch's approximation."""
    if not errors or not all(len(each.means) for each in errors.values()):
        return math.inf
    variances = np.array([each.means.var(ddof=1) for each in errors.values()])
    if not (total := float(variances.sum())):
        return 0.0
    freedom = (len(next(iter(errors.values())).means) - 1) / ((variances / total) ** 2).sum()
    return float(stdtrit(freedom, 1 - alpha)) * math.sqrt(total)


def _probe(
    graph: PolicyGraph,
    deadline: Deadline,
    number: int,
    outcomes: Outcomes,
    costs_to_go: list[CostToGo],
    state_bound: float,
    visits: Visits,
    branches: Array,
    proposal: Proposal,
    samples: int,
    seed: Seed,
) -> NodeErrors:
    node, large, rng, paths = graph.nodes[number], outcomes.large, generator(seed), len(branches)
    sensitivity, planes = node.sensitivity, len(outcomes.noise)
    assert large is not None and sensitivity is not None
    tested = large.noise[rng.choice(len(large.weights), (paths, _TESTED), p=large.weights)]
    noise = np.hstack([np.tile(outcomes.noise, (paths, 1, 1)), tested])
    branches, states = (each.repeat(noise.shape[1], axis=0) for each in (branches, visits.states))
    undisturbed = node.features_of(node.values_of(branches, noise.reshape(len(branches), -1)))
    regimes, (features, _) = (
        node.transitions.leads_to[branches],
        node.drift.applied(undisturbed, states),
    )
    found = solve_node(
        node, costs_to_go, regimes, states, features, state_bound, deadline, resume=True
    )
    values, width = found.values.reshape(paths, -1), len(sensitivity.features)
    if not (is_solved := np.isfinite(values[:, :planes]).all(axis=1)).any():
        return NodeErrors(0.0, np.eye(width), np.zeros(0))
    values, points, gradients = (
        each.reshape(paths, noise.shape[1], -1)[is_solved]
        for each in (values, *planes_of(node, found.duals, states, undisturbed))
    )
    values, own = values[..., 0], slice(planes)
    steps = points[:, planes:, None] - points[:, None, own]
    highest = (values[:, None, own] + (steps * gradients[:, None, own]).sum(axis=3)).max(axis=2)
    loss = np.nan_to_num(values[:, planes:] - highest, posinf=0.0, neginf=0.0).mean()
    varying = (gradients[:, own] - gradients[:, own].mean(axis=1, keepdims=True)).reshape(-1, width)

    def mean_on(sample: LargeSample) -> float:
        deadline.check()
        chances, steps = sample.cells(points[:, own], values[:, own], gradients[:, own])
        at_means = values[:, own] + (gradients[:, own] * steps).sum(axis=2)
        return float((chances * at_means).sum(axis=1).mean())

    means = [mean_on(large_sample_of(node, large.size, rng, proposal)) for _ in range(samples)]
    return NodeErrors(float(loss), varying.T @ varying / len(varying), np.array(means))
