"""Self-tuning SCPB: restarts in epochs of growing length, each a race of three stepsizes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.records import storable
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.problem import Problem
from pyscpb.twostage.context import Context
from pyscpb.twostage.sa.scpb import iterates
from pyscpb.twostage.sa.two_stage import StochasticOracle, stream
from pyscpb.uncertainty.proposal import Proposal

_TAU = 0.8  # the paper's τ for C = 4
_THRESHOLD = 1.0  # R over λ: cycle k has about 1 + 4.5 ln k iterations
_FACTORS = (0.25, 1.0, 4.0)
_FIRST_LENGTH = 16
_FIRST_STEP = 0.05  # of the start's length
_COMPARED = 4  # iterations for each scenario on which an epoch's outputs are compared
_RUNAWAY = 1e9  # times the start's length


@storable
@dataclass(frozen=True)
class Entrant:
    """The output of one run of SCPB, and its mean cost on the scenarios that decide the race."""

    point: Array
    value: float
    slope: float  # the typical length of a subgradient
    cuts: FeasibilityCuts


def _cost(length: int) -> int:
    """Return the second-stage solves of an epoch of this many iterations."""
    return len(_FACTORS) * length + (len(_FACTORS) + 1) * _compared(length)


def _compared(length: int) -> int:
    return max(length // _COMPARED, 4)


def tuned_scpb(
    context: Context, point: Array, budget: int, worthwhile: float | None = None
) -> Array:
    """Improve a point by self-tuning SCPB, within a budget of second-stage solves.

    It ends early once an epoch gains less than the share `worthwhile` of the cost.
    """
    incumbent = context.incumbent
    end, scale = incumbent.samples + budget, max(float(np.linalg.norm(point)), 1.0)
    stepsize, length = 0.0, _FIRST_LENGTH
    for epoch in count():
        length = _length_in_budget(length, end - incumbent.samples)
        if length < 2:
            break
        if epoch == 0:  # the slope at the start sets the first stepsize
            [unmoved] = _race(context, epoch, point, length, [0.0])
            stepsize = _FIRST_STEP * scale / (unmoved.slope or 1.0)
            entrants = _race(context, epoch, point, length, [f * stepsize for f in _FACTORS])
        else:
            stepsizes = [factor * stepsize for factor in _FACTORS]
            *entrants, unmoved = _race(context, epoch, point, length, [*stepsizes, 0.0])
        incumbent.spend(_cost(length))
        for entrant in (unmoved, *entrants):
            incumbent.add_cuts(entrant.cuts)

        place = int(np.argmin([entrant.value for entrant in entrants]))
        improved = entrants[place].value <= unmoved.value
        winner = entrants[place] if improved else unmoved
        stepsize *= _FACTORS[place] if improved else min(_FACTORS)
        if np.linalg.norm(winner.point) > _RUNAWAY * scale:
            break  # SAA tells whether the objective is unbounded
        point = winner.point
        if len(incumbent.cuts):  # the other entrants' cuts hold for the winner too
            point = context.feasible_set().project(point)
        if not len(context.problem.first.integers):
            incumbent.move_to(point)
        context.report("scpb", winner.value)

        # Where the largest stepsize wins, the next epoch should gain as much more.
        expected_gain = (unmoved.value - winner.value) * max(_FACTORS[place], 1.0)
        if worthwhile is not None and expected_gain <= worthwhile * abs(unmoved.value):
            break
        stepsize_settled = _FACTORS[place] == 1 or not improved
        if stepsize_settled or epoch % 2:
            length *= 2
    context.monitor.details["stepsize"] = stepsize
    return point


def _length_in_budget(length: int, budget: int) -> int:
    """The last epoch takes all that is left."""
    if 2 * _cost(length) <= budget:
        return length
    return max((n for n in range(budget // 4 + 1) if _cost(n) <= budget), default=0)


def _race(
    context: Context, epoch: int, point: Array, length: int, stepsizes: list[float]
) -> list[Entrant]:
    """Run SCPB with each stepsize, on common scenarios."""
    seeds = context.seed(Purpose.STEP, epoch), context.seed(Purpose.RACE, epoch)
    tasks = [
        (point, stepsize, length, context.incumbent.cuts, *seeds, context.proposal)
        for stepsize in stepsizes
    ]
    return list(context.map(_enter, context.search_deadline, tasks))


def _enter(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    stepsize: float,
    length: int,
    cuts: FeasibilityCuts,
    seed: Seed,
    comparison_seed: Seed,
    proposal: Proposal,
) -> Entrant:
    """One run of SCPB1, and its output's cost on other scenarios. A stepsize of 0 stays put."""
    feasible_set = FeasibleSet(problem, cuts, deadline)
    second = SecondStage(problem, deadline)
    second.stay_near(point)
    solve = partial(second.solve, variables=False)
    oracle = StochasticOracle(
        problem, deadline, feasible_set, stream(problem, seed, length, proposal), solve
    )
    if stepsize:
        steps = iterates(
            oracle, feasible_set.project, point, 1, stepsize, _TAU, _THRESHOLD * stepsize
        )
        last_half = islice(steps, length // 2, length)
        point = feasible_set.project(
            sum((step.y for step in last_half), 0 * point) / (length - length // 2)
        )
    oracle.scenarios = stream(problem, comparison_seed, _compared(length), proposal)
    value = square = 0.0
    for _ in range(_compared(length)):
        cost, slope = oracle(point)
        value, square = value + cost, square + float(slope @ slope)
    return Entrant(
        point, value / _compared(length), math.sqrt(square / _compared(length)), feasible_set.cuts
    )
