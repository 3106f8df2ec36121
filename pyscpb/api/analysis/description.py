"""The text of `TwoStageProgram.describe`: the compiled problem in words."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from pyscpb.core.errors import how_many, listed
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import OBJECTIVE, Stage
from pyscpb.recourse.ranges import Ranges
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.projection.feasible_set import described, projection_for
from pyscpb.solvers.select import oracle_type
from pyscpb.uncertainty.means import mean_captions

_LINES, _PLACES = 12, 4  # that a list shows, and that a line of it does
_KINDS = {
    "linear": "linear",
    "quadratic": "with a convex quadratic objective",
    "conic": "with convex quadratic rows",
    "nonlinear": "with smooth convex terms",
}


class Description(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def describe(problem: Problem) -> Description:
    """Describe the stages, their solvers, the random values and the service levels."""
    first, second, sampler = problem.first, problem.second, problem.sampler
    solver = oracle_type(second, problem.tuning).solver
    if problem.has_integer_recourse:
        solver = "branch and bound"
    projection = described(projection_for(first, problem.tuning))
    count = sampler.scenario_count
    lines = [
        f"Sense: {'minimize' if problem.sign > 0 else 'maximize'}",
        f"First stage: {_sizes(first)}; projection onto {projection}",
        f"Second stage: {_sizes(second)}; solved by {solver}",
        f"Scenarios: {'infinitely many' if count is None else how_many(count)}; "
        f"{sampler.design} sampling",
        *sampler.notes(),
        *Ranges(problem).lines(),
    ]
    if problem.unproved:
        lines.append(f"No rule proves the convexity of {listed(list(problem.unproved))}.")
    places: list[dict[str, None]] = [{} for _ in sampler.names]
    origins = cache(lambda feature: problem.features.origins([feature], sampler.size).tolist())
    for feature, place in _places(problem):
        for value in [feature] if feature < sampler.size else origins(feature):
            places[value][place] = None
    lines.append(f"Random values: {sampler.size:,}")
    captions = mean_captions(sampler, problem.param_values)
    return Description(
        "\n".join(
            [*lines, *value_lines(sampler.names, places, captions), *_requirement_lines(problem)]
        )
    )


def value_lines(
    names: Sequence[str], places: Sequence[Iterable[str]], captions: Sequence[str]
) -> list[str]:
    """Return a line for each random value, or for each parameter if they are many.

    It says in which `places` the value enters the model, and ends with its caption.
    """
    groups: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        groups.setdefault(_without_indices(name) if len(names) > _LINES else name, []).append(
            position
        )
    lines = []
    for name, members in groups.items():
        found = list(dict.fromkeys(place for position in members for place in places[position]))
        if len(members) > 1 or len(found) > _PLACES:
            found = list(dict.fromkeys(map(_without_indices, found)))
        more = f" and {len(found) - _PLACES:,} more" * (len(found) > _PLACES)
        where, first = "; ".join(found[:_PLACES]) + more or "nowhere", members[0]
        if len(members) == 1:
            lines.append(f"  {names[first]} enters {where} ({captions[first]})")
        else:
            lines.append(
                f"  {name}: {len(members):,} values enter {where} ({names[first]}: "
                f"{captions[first]})"
            )
    return _cut(lines)


def _requirement_lines(problem: Problem) -> list[str]:
    counts = Counter(
        (_without_indices(each.name), each.kind, each.level) for each in problem.requirements
    )
    phrases = {
        "mean": "on average",
        "cvar": "in CVaR at {:g}",
        "chance": "with a probability of {:g}",
        "shortfall": "but for a limited mean shortfall",
    }
    lines = [
        f"  {name}{f' ({count:,} limits)' * (count > 1)} must hold {phrases[kind].format(level)}"
        for (name, kind, level), count in counts.items()
    ]
    return ["Service levels and risk limits:", *_cut(lines)] if lines else []


def _without_indices(text: str) -> str:
    return re.sub(r"\[[^\]]*\]", "[...]", text)


def _cut(lines: list[str]) -> list[str]:
    return lines[:_LINES] + [f"  ... and {len(lines) - _LINES:,} more"] * (len(lines) > _LINES)


def _sizes(stage: Stage) -> str:
    integers = f" ({len(stage.integers):,} integer)" if len(stage.integers) else ""
    return (
        f"{counted(stage.variables, 'variable')}{integers}, {counted(stage.rows, 'row')}, "
        f"{_KINDS[stage.kind]}"
    )


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in `1 row` and `1,200 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _places(problem: Problem) -> Iterator[tuple[int, str]]:
    """Yield each feature with each place in the second stage where it stands."""
    stage, labels = problem.second, problem.second_labels
    columns = [v.name for v in (*problem.first_labels.variables, *labels.variables)]
    rows = [*labels.rows, "the objective"]
    matrix, squares = stage.matrix, stage.squares

    def entries(vector: Affine) -> Iterator[tuple[int, int]]:
        return zip(vector.slope.indices.tolist(), vector.slope_rows.tolist(), strict=True)

    for side in (stage.row_lower, stage.row_upper):
        yield from ((f, f"the right-hand side of {rows[i]}") for f, i in entries(side))
    for name, bound in (("lower", stage.lower), ("upper", stage.upper)):
        for feature, j in entries(bound):
            yield feature, f"the {name} bound of {columns[stage.inputs + j]}"
    for feature, k in entries(matrix.value):
        yield feature, f"the coefficient of {columns[matrix.column[k]]} in {rows[matrix.row[k]]}"
    yield from ((f, f"the objective's coefficient of {columns[j]}") for f, j in entries(stage.cost))
    yield from ((f, f"a constant in {rows[OBJECTIVE]}") for f, _ in entries(stage.constant))
    for vector, owner in (
        (squares.forms.value, squares.owner[squares.forms.row]),
        (squares.offset, squares.owner),
    ):
        yield from ((f, f"a quadratic term of {rows[owner[k]]}") for f, k in entries(vector))
    for part in stage.smooth:
        for output, row in zip(part.graph.outputs, part.owner, strict=True):
            for feature in part.graph.extract(part.graph.nodes, [output]).leaves("feature"):
                yield feature, f"a nonlinear term of {rows[row]}"
