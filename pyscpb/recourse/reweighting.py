"""CVaR by reweighting: the risk-averse recourse cost, from solves of the risk-neutral stage.

The risk-averse stage has a row that holds the whole cost, which joins all blocks and slows every
pivot. Its optimum is that of the neutral stage, so only the values and the slopes need change.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.recourse.checking import is_doubtful
from pyscpb.reformulation.problem import Aversion, Problem
from pyscpb.solvers.oracle import Batch, Solution


def reweighting_of(problem: Problem) -> Aversion | None:
    """Return how to reweight solves of the risk-neutral stage, or None if they are not used."""
    linear = problem.second.kind == "linear" and problem.tuning.solver != "ipopt"
    return problem.aversion if linear and not is_doubtful(problem) else None


def as_solved(problem: Problem) -> Problem:
    """Return the problem whose second stage the oracles solve."""
    aversion = reweighting_of(problem)
    return problem if aversion is None else aversion.neutral


def reweighted_solution(aversion: Aversion, point: Array, found: Solution) -> Solution:
    """Turn a risk-neutral solution into the risk-averse one, with the excess and its row."""
    if not math.isfinite(found.value):
        return found
    excess = max(found.value - aversion.threshold(point), 0.0)
    weight = aversion.tail_weight * (excess > 0)
    return Solution(
        found.value + weight * excess,
        np.append((1 + weight) * found.subgradient, -weight * aversion.unit),
        np.append(found.variables, excess),
        np.append((1 + weight) * found.duals, -weight),
    )


def reweighted_batch(aversion: Aversion, point: Array, found: Batch) -> Batch:
    """Turn risk-neutral values and slopes into risk-averse ones. Variables and duals stay."""
    weights = aversion.tail_weight * (found.values > aversion.threshold(point))
    slopes = found.subgradients
    if slopes is not None:
        slopes = np.column_stack([(1 + weights[:, None]) * slopes, -weights * aversion.unit])
    bounds = None if found.bounds is None else aversion.averse_costs(point, found.bounds)
    values = aversion.averse_costs(point, found.values)
    return replace(found, values=values, subgradients=slopes, bounds=bounds)
