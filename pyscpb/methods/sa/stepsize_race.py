"""Self-tuning SCPB: restarted stages of growing length, each a race of three stepsizes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import Deadline
from pyscpb.common.records import storable
from pyscpb.common.seeds import Purpose, Seed
from pyscpb.execution.context import Run
from pyscpb.methods.sa.scpb import iterates
from pyscpb.methods.sa.stochastic_oracle import StochasticOracle, stream
from pyscpb.problem import Problem
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.recourse.second_stage import SecondStage

_TAU = 0.8  # the paper's τ for C = 4
_THRESHOLD = 1.0  # R over λ: cycle k has about 1 + 4.5 ln k iterations
_FACTORS = (0.25, 1.0, 4.0)
_FIRST_LENGTH = 16
_FIRST_STEP = 0.05  # of the start's length
_JUDGED = 4  # iterations for each scenario on which a stage's outputs are compared
_RUNAWAY = 1e9  # times the start's length


@storable
@dataclass(frozen=True)
class Entrant:
    point: Array
    value: float
    slope: float  # the typical length of a subgradient
    cuts: FeasibilityCuts


def _cost(length: int) -> int:
    return len(_FACTORS) * length + (len(_FACTORS) + 1) * _judged(length)


def _judged(length: int) -> int:
    return max(length // _JUDGED, 4)


def tuned_scpb(run: Run, point: Array, budget: int, worthwhile: float | None = None) -> Array:
    """Run until the budget ends, or a stage gains less than `worthwhile` of the cost."""
    end, scale = run.samples + budget, max(float(np.linalg.norm(point)), 1.0)
    stepsize, length, idle = 0.0, _FIRST_LENGTH, False
    for stage in count():
        left = end - run.samples
        if 2 * _cost(length) > left:  # the last stage takes what is left
            length = max((n for n in range(left // 4 + 1) if _cost(n) <= left), default=0)
        if length < 2 or idle:
            break
        seeds = run.seed(Purpose.STEP, stage), run.seed(Purpose.RACE, stage)
        stay = (point, 0.0, length, run.cuts, *seeds)
        stayed = [] if stepsize else list(run.map(_enter, run.deadline, [stay]))
        stepsize = stepsize or _FIRST_STEP * scale / (stayed[0].slope or 1.0)
        tasks = [(point, factor * stepsize, length, run.cuts, *seeds) for factor in _FACTORS]
        *entrants, held = *run.map(_enter, run.deadline, tasks + [stay] * (not stayed)), *stayed
        run.samples += _cost(length)
        run.cuts = sum((entrant.cuts for entrant in entrants), run.cuts + held.cuts)
        place = int(np.argmin([entrant.value for entrant in entrants]))
        winner = min(entrants[place], held, key=lambda entrant: entrant.value)
        stepsize *= _FACTORS[place] if winner is not held else _FACTORS[0]
        settled = place == 1 or winner is held
        # Where the largest stepsize wins, the next stage should gain as much more.
        promise = (held.value - winner.value) * max(_FACTORS[place], 1.0)
        idle = worthwhile is not None and promise <= worthwhile * abs(held.value)
        if np.linalg.norm(winner.point) > _RUNAWAY * scale:
            break  # the finish tells whether the objective is unbounded
        point = winner.point
        if len(run.cuts):  # the other entrants' cuts hold for the winner too
            point = FeasibleSet(run.problem, run.cuts).project(point)
        if not len(run.problem.first.integers):
            run.best = point
        run.report("scpb", winner.value)
        length *= 2 if settled or stage % 2 else 1
    run.details["stepsize"] = stepsize
    return point


def _enter(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    stepsize: float,
    length: int,
    cuts: FeasibilityCuts,
    seed: Seed,
    judging_seed: Seed,
) -> Entrant:
    """One run of SCPB1, and its output's cost on other scenarios. A stepsize of 0 stays put."""
    feasible_set = FeasibleSet(problem, cuts, deadline)
    second = SecondStage(problem, deadline)
    second.stay_near(point)
    solve = partial(second.solve, variables=False)
    oracle = StochasticOracle(problem, deadline, feasible_set, stream(problem, seed, length), solve)
    if stepsize:
        steps = iterates(
            oracle, feasible_set.project, point, 1, stepsize, _TAU, _THRESHOLD * stepsize
        )
        last_half = islice(steps, length // 2, length)
        point = feasible_set.project(
            sum((step.y for step in last_half), 0 * point) / (length - length // 2)
        )
    oracle.scenarios = stream(problem, judging_seed, _judged(length))
    value = square = 0.0
    for _ in range(_judged(length)):
        cost, slope = oracle(point)
        value, square = value + cost, square + float(slope @ slope)
    return Entrant(
        point, value / _judged(length), math.sqrt(square / _judged(length)), feasible_set.cuts
    )
