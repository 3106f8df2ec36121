"""One two-stage problem from deterministic scenarios. The numbers that differ are random."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import InfeasibleError, ModelError, distinct
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.readers.scenarios.stage_join import RandomValues, StageJoin, places_of
from pyscpb.reformulation.problem import Problem

# The weight of a scenario of probability 0. As in mpi-sppy's extensive form, its rows must hold and
# its cost does not count. This is lost in the rounding of any sum of costs, and unlike 0 it keeps
# conditional means defined and a decision that fails there from passing as feasible.
NEGLIGIBLE = 1e-30


def impossible_scenarios(problem: Problem) -> list[str]:
    """Return the names of the listed scenarios that were given the probability 0."""
    if not problem.scenario_names or not problem.sampler.size:
        return []
    weights = problem.sampler.enumerate()[1]
    return [problem.scenario_names[k] for k in np.flatnonzero(weights == NEGLIGIBLE)]


def joined(
    problems: Sequence[Problem],
    names: Sequence[str],
    probabilities: Array,
    optional: Collection[str] = (),
) -> Problem:
    """Join the scenarios. A first-stage row or cost that differs moves to the second stage.

    `optional` names the first-stage variables that some scenarios may lack.
    """
    one, values = problems[0], RandomValues(len(problems))
    require_one_sense(problems, names)
    for problem, name in zip(problems, names, strict=True):
        _require_same_decisions(one, problem, names[0], name, optional)
    firsts = [(problem.first, problem.first_labels) for problem in problems]
    seconds = [(problem.second, problem.second_labels) for problem in problems]
    first, first_labels = StageJoin(firsts, names, values, [], [indices()] * len(names)).stage()
    decisions = [variable.name for variable in first_labels.variables]
    inputs = [places_of(decisions, labels) for _, labels in firsts]
    second, second_labels = StageJoin(seconds, names, values, decisions, inputs).stage()
    first, first_labels, second, second_labels = _with_random_parts_later(
        first, replace(first_labels, sets=one.first_labels.sets), second, second_labels
    )
    sampler = values.sampler(probabilities)
    unproved = tuple(dict.fromkeys(name for problem in problems for name in problem.unproved))
    problem = Problem(first, second, sampler, first_labels, second_labels, one.sign)
    return replace(problem, unproved=unproved, scenario_names=tuple(names))


def require_one_sense(problems: Sequence[Problem], names: Sequence[str]) -> None:
    """Refuse scenarios of which some minimise and some maximise."""
    for problem, name in zip(problems, names, strict=True):
        if problem.sign != problems[0].sign:
            raise ModelError(
                f"One of the scenarios {names[0]} and {name} minimises, and one maximises."
            )


def _require_same_decisions(
    one: Problem, other: Problem, name: str, other_name: str, optional: Collection[str]
) -> None:
    ours, theirs = ({v.name for v in each.first_labels.variables} for each in (one, other))
    if odd := sorted((ours ^ theirs).difference(optional)):
        raise ModelError(
            f"Only one of the scenarios {name} and {other_name} has the first-stage variable "
            f"{odd[0]}. All scenarios must have the same first-stage variables."
        )


def _with_random_parts_later(
    first: Stage, first_labels: Labels, second: Stage, second_labels: Labels
) -> tuple[Stage, Labels, Stage, Labels]:
    if len(crossed := np.flatnonzero(first.lower.base > first.upper.base)):
        name = first_labels.variables[crossed[0]].name
        raise InfeasibleError(f"No value of {name} lies within its bounds in all scenarios.")
    late = first.row_lower.random | first.row_upper.random
    late[first.matrix.row[first.matrix.value.random]] = True
    squares = first.squares
    curved = squares.offset.random.any() or squares.forms.value.random.any()
    if (
        curved
        or late[first.nonlinear_rows].any()
        or any(p.graph.leaves("feature") for p in first.smooth)
    ):
        raise ModelError(
            "A nonlinear row or cost of the first-stage variables alone differs between the "
            "scenarios. Write one model with mutable Params instead."
        )

    def rows_of(chosen: Array) -> tuple[Entries, Affine, Affine]:
        entries = first.matrix[chosen[first.matrix.row]]
        entries = replace(entries, row=(np.cumsum(chosen) - 1)[entries.row])
        return entries, first.row_lower[chosen], first.row_upper[chosen]

    second = replace(
        second.with_rows(*rows_of(late)),
        cost=_plus_random_part(second.cost, Affine.join(first.cost, np.zeros(second.variables))),
        constant=_plus_random_part(second.constant, first.constant),
    )
    (matrix, lower, upper), place = rows_of(~late), np.append(np.cumsum(~late) - 1, OBJECTIVE)
    first = replace(
        first,
        cost=Affine.fixed(first.cost.base),
        constant=Affine.fixed(first.constant.base),
        matrix=matrix,
        row_lower=lower,
        row_upper=upper,
        squares=replace(squares, owner=place[squares.owner]),
        smooth=tuple(replace(part, owner=place[part.owner]) for part in first.smooth),
    )
    names = np.array(first_labels.rows, dtype=object)
    negated = frozenset(int(place[row]) for row in first_labels.negated)
    first_labels = replace(first_labels, rows=tuple(names[~late]), negated=negated)
    rows = tuple(distinct([*second_labels.rows, *names[late]]))
    return first, first_labels, second, replace(second_labels, rows=rows)


def _plus_random_part(vector: Affine, other: Affine) -> Affine:
    slopes = Affine.join(vector, other).slope
    return Affine(vector.base, sp.csr_array(slopes[: len(vector)] + slopes[len(vector) :]))
