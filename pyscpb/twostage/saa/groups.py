"""A lower bound from groups of scenarios, each of which may take a decision of its own.

It is the Lagrangian bound of Carøe and Schultz (1999): nonanticipativity between the groups is
relaxed, with the multipliers that the LP relaxation suggests.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.twostage.saa.sample_average import SampleAverage


def bound_by_groups(
    sample: SampleAverage, cuts: FeasibilityCuts, point: Array, size: int, tolerance: float
) -> float:
    """Bound the sample's optimum by groups of at most `size`, each solved to the tolerance.

    The multipliers give every group the whole sample's slope at the point. Their mean is 0, so they
    cancel at any common decision.
    """
    slopes, weights = sample.relaxed.at(point).slopes, sample.weights
    groups = np.array_split(np.arange(len(sample)), math.ceil(len(sample) / size))
    masses, tasks = np.array([weights[group].sum() for group in groups]), []
    for group, mass in zip(groups, masses, strict=True):
        multipliers = weights @ slopes - weights[group] @ slopes[group] / mass
        tasks.append((cuts, sample.features[group], weights[group] / mass, multipliers, tolerance))
    sample.spend(len(sample))
    bounds = np.array(sample.map(_bound_of_group, tasks))
    return float(masses @ bounds) if np.isfinite(bounds).all() else -math.inf


def _bound_of_group(
    problem: Problem,
    deadline: Deadline,
    cuts: FeasibilityCuts,
    features: Array,
    weights: Array,
    multipliers: Array,
    tolerance: float,
) -> float:
    first = replace(
        cuts.on(problem.first), cost=Affine.fixed(problem.first.cost.base + multipliers)
    )
    form = extensive_form(first, problem.second, features, weights)
    branching = Branching(tolerance, nodes=problem.tuning.sample_nodes)
    return solve_deterministic(form, deadline, problem.tuning, branching).bound
