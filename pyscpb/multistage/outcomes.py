"""The finite set of outcomes that stands for a node's noise: all of them, or a sample."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, indices, power_below
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.graph.node import Node, Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.large_sample import LargeSample
from pyscpb.statistics.evaluator import samples_for_each_event
from pyscpb.uncertainty.designs import uniforms
from pyscpb.uncertainty.proposal import Proposal
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite

_MOST_LISTED = 256  # outcomes of finite noise that are used in full, however small the sample
_MOST_CROSSED = 8  # outcomes of finite sources, each of which gets the whole sample of the others
_DRAWS_OF_EACH, _MOST_FOR_EVENTS = 2, 1024  # rare event in a node's sample, and its size for that
_POOL = 32  # times as many draws for a stratum, since each outcome is solved at many states
_MOST_TOURED = 1024


def sampled_outcomes(
    graph: PolicyGraph,
    count: int,
    rng: np.random.Generator,
    proposals: list[Proposal],
    deadline: Deadline,
) -> list[Outcomes]:
    """Return the outcomes of every node, each from its own proposal."""
    found = []
    for node, proposal in zip(graph.nodes, proposals, strict=True):
        deadline.check()
        found.append(outcomes_of(node, count, rng, proposal))
    return found


def outcomes_of(
    node: Node, count: int, rng: np.random.Generator, proposal: Proposal, toured: bool = True
) -> Outcomes:
    """Return every outcome of a node if they are few, and otherwise a sample of about `count`.

    The rare events of the `proposal` get outcomes of their own in it.
    """
    proposal = proposal.affording(_POOL)
    count = max(count, samples_for_each_event(proposal, _DRAWS_OF_EACH, _MOST_FOR_EVENTS))
    [noise], [weights], is_exact = noise_of(node.noise.sampler, count, 1, rng, proposal)
    order = _tour(noise) if toured else slice(None)
    weights = weights / weights.sum() if proposal else weights
    return Outcomes(node, noise[order], weights[order], is_exact)


def takes_large_samples(graph: PolicyGraph) -> bool:
    """Tell whether a few planes can stand for a large sample in every node that is sampled."""
    most = graph.problem.tuning.large_sample_features
    return not len(graph.whole.integers) and all(
        (node.noise.sampler.scenario_count or math.inf) <= _MOST_LISTED
        or (node.sensitivity is not None and len(node.sensitivity.features) <= most)
        for node in graph.nodes
    )


def large_sample_of(
    node: Node, count: int, rng: np.random.Generator, proposal: Proposal
) -> LargeSample:
    """Return a sample of about `count` outcomes of a node's noise, with its rare events."""
    assert node.sensitivity is not None
    drawn = outcomes_of(node, count, rng, proposal, toured=False)
    values = node.values_of(np.zeros(len(drawn.noise), dtype=int), drawn.noise)
    return LargeSample(
        count, drawn.noise, node.features_of(values)[:, node.sensitivity.features], drawn.weights
    )


def represented(
    outcomes: Outcomes, count: int, bending: Array, rng: np.random.Generator
) -> Outcomes:
    """Return the outcomes with about `count` rows of their large sample, and the guards."""
    assert outcomes.large is not None
    rows, weights = outcomes.large.representatives(count, bending, rng)
    order, guards = _tour(outcomes.large.noise[rows]), outcomes.noise[outcomes.weights == 0]
    noise = outcomes.large.noise[rows[order]]
    return replace(outcomes, noise=noise, weights=weights[order]).with_guards(guards)


def noise_of(
    sampler: Sampler,
    count: int,
    copies: int,
    rng: np.random.Generator,
    proposal: Proposal,
    most_listed: int = _MOST_LISTED,
) -> tuple[Array, Array, bool]:
    """Draw `copies` samples of a node's noise, each of about `count` rows.

    Return them, their unbiased weights, and whether they are the whole distribution. They are if it
    has at most `count` or `most_listed` outcomes. Otherwise finite sources with few outcomes, such
    as an outage, are listed in full and crossed with the sample of the others.
    """
    total = sampler.scenario_count
    if total is not None and total <= max(count, most_listed):
        values, weights = sampler.enumerate()
        return np.tile(values, (copies, 1, 1)), np.tile(weights, (copies, 1)), True
    spans, listed, combined = sampler.spans(), [], 1
    # The source behind each coordinate of the cube. An event along a direction needs them all.
    owners = np.repeat(np.arange(len(spans)), [source.uniforms for source, _ in spans])
    tilts = [tilt for event in proposal.events for tilt in event.tilts]
    slanted = {k for tilt in tilts if len(tilt.coordinates) > 1 for k in owners[tilt.coordinates]}
    finite = [
        (source.probabilities.min(), k)
        for k, (source, _) in enumerate(spans)
        if isinstance(source, Finite) and k not in slanted
    ]
    for _, k in sorted(finite):  # the rarest first
        source = spans[k][0]
        assert isinstance(source, Finite)
        if combined * len(source.values) <= _MOST_CROSSED:
            listed.append(k)
            combined *= len(source.values)
    drawn = [k for k in range(len(spans)) if k not in listed]
    (few, few_places), (rest, rest_places) = sampler.part(listed), sampler.part(drawn)
    values, weights = few.enumerate()
    sample, chances = _samples(
        rest, count, copies, rng, on_coordinates(proposal, np.isin(owners, drawn))
    )
    noise = np.empty((copies, combined, sample.shape[1], sampler.size))
    noise[..., few_places], noise[..., rest_places] = values[:, None, :], sample[:, None]
    weights = weights[:, None] * chances[:, None]
    return noise.reshape(copies, -1, sampler.size), weights.reshape(copies, -1), False


def _samples(
    sampler: Sampler, count: int, copies: int, rng: np.random.Generator, proposal: Proposal
) -> tuple[Array, Array]:
    """Return so many samples of `count` ordinary draws and some of the events, with their weights.

    Each kind has a design of its own, which keeps the ordinary draws as even as without events. The
    weights are those of the balance heuristic (Veach and Guibas, 1995).
    """
    if not proposal:
        return sampler.draw(rng, copies * count).reshape(copies, count, -1), np.full(
            (copies, count), 1 / count
        )
    share, width = proposal.shares.sum(), 1 + sampler.dimensions
    extra = power_below(max(count * share / (1 - share), 1))
    ordinary = np.insert(uniforms(sampler.design, rng, copies * count, width - 1), 0, 1.0, axis=1)
    of_events = uniforms(sampler.design, rng, copies * extra, width)
    of_events[:, 0] *= share
    both = np.hstack([each.reshape(copies, -1, width) for each in (ordinary, of_events)])
    cube, ratios = proposal.transform(both.reshape(-1, width))
    density_of_events = (1 / ratios - (1 - share)).reshape(copies, -1) / share
    drawn = sampler.with_outliers(sampler.at(cube, rng), np.ones(len(cube)), proposal, rng)
    weights = drawn.ratios.reshape(copies, -1) / (count + extra * density_of_events)
    return drawn.features.reshape(copies, count + extra, -1), weights


def on_coordinates(proposal: Proposal, is_kept: Array) -> Proposal:
    """Return the proposal on the marked coordinates. An event keeps its tilts of those."""
    events = [
        replace(event, tilts=[tilt for tilt in event.tilts if is_kept[tilt.coordinates].all()])
        for event in proposal.events
    ]
    places = is_kept.cumsum() - 1
    return Proposal([event.moved(places) for event in events if event.tilts or event.stratum])


def _tour(points: Array) -> Array:
    """Return an order in which each point is near the one before, so that its solve is short."""
    spread = points.std(axis=0)
    scaled = points / np.where(spread > 0, spread, 1.0)
    if len(points) > _MOST_TOURED or points.shape[1] < 2:
        return np.argsort(scaled.sum(axis=1), kind="stable")
    order, visited = [int(scaled.sum(axis=1).argmin())], np.zeros(len(points))
    while len(order) < len(points):
        visited[order[-1]] = np.inf
        order.append(int((((scaled - scaled[order[-1]]) ** 2).sum(axis=1) + visited).argmin()))
    return indices(order)
