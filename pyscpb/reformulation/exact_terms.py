"""Costs whose mean is known without a sample, such as a random price times a decision."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.affine import Affine
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.means import means
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite, Source

_DRAWS, _NUMBERS = 1024, 2**21  # that a formula for a mean is held against
_AGREED = 8.0  # standard errors


def with_exact_terms(problem: Problem) -> Problem:
    """Replace a distribution by its mean if it enters only the constant and the decision's costs.

    The objective is linear in such values, so every decision keeps its expected cost.
    Distributions are independent, so the noise that goes was no hedge for the noise that stays.
    """
    sampler, stage = problem.sampler, problem.second
    elsewhere = _used_in(problem, [stage.cost[stage.inputs :]])
    sources = [
        source if elsewhere[span].any() else _at_its_mean(source, sampler.names[span])
        for source, span in sampler.spans()
    ]
    if all(new is old for new, old in zip(sources, sampler.sources, strict=True)):
        return problem
    return replace(problem, sampler=replace(sampler, sources=tuple(sources)))


def in_costs_alone(problem: Problem) -> Array:
    """Mark the random values in which the objective is linear, and which enter nothing else."""
    return ~_used_in(problem, [])


def _used_in(problem: Problem, costs: list[Affine]) -> Array:
    """Mark the random values that enter these costs, or more than the objective's linear part."""
    stage, size = problem.second, problem.sampler.size
    vectors = [*costs, stage.lower, stage.upper, stage.matrix.value]
    if (limits := problem.coupling) is not None:
        vectors += [limits.levels.value, limits.offsets, limits.tails.value, limits.tail_offsets]
    vectors += [stage.row_lower, stage.row_upper, stage.squares.offset, stage.squares.forms.value]
    features = {feature for vector in vectors for feature in vector.slope.indices.tolist()}
    features.update(range(size, size + problem.features.extra))
    for part in stage.smooth:
        features.update(part.graph.leaves("feature"))
    used = np.zeros(size, dtype=bool)
    used[problem.features.origins(list(features), size)] = True
    return used


def _at_its_mean(source: Source, names: tuple[str, ...]) -> Source:
    """Return the point mass at the mean, if there is a formula for it that draws confirm."""
    mean = means(source)
    if np.isnan(mean).any() or (isinstance(source, Finite) and len(source.values) == 1):
        return source
    if not isinstance(source, Finite):
        count = max(min(_DRAWS, _NUMBERS // source.size), 64)
        draws = Sampler((source,), names).draw(generator((0, Purpose.START)), count)
        room = _AGREED * draws.std(axis=0) / math.sqrt(count) + 1e-12 * np.abs(mean)
        if (np.abs(draws.mean(axis=0) - mean) > room).any():
            return source
    return Finite(mean[None], np.ones(1))
