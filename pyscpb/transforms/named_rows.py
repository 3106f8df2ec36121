"""Requirements on the rows of a compiled problem, which are known only by their names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyscpb.common.phrases import distinct, listed
from pyscpb.errors import ModelError
from pyscpb.problem import Problem
from pyscpb.stage.requirements import Demand, Requirement


def with_requirement(problem: Problem, rows: Any, demand: Demand) -> Problem:
    """`rows` holds names of second-stage rows or of indexed ones, or components of those names."""
    given = rows if isinstance(rows, list | tuple) else [rows]
    keys = [key if isinstance(key, str) else getattr(key, "name", repr(key)) for key in given]
    names, stage, chosen = problem.second_labels.rows, problem.second, []
    for key in keys or ["an empty list"]:
        found = [i for i, name in enumerate(names) if name == key or name.startswith(f"{key}[")]
        if not found:
            raise ModelError(
                f"{demand.call} was given {key}, which is not a row of the second stage. Among "
                f"those are: {listed(list(names))}."
            )
        chosen += found
    taken = [row for each in problem.requirements for row in each.rows]
    if twice := [names[row] for row in chosen if row in taken or chosen.count(row) > 1]:
        raise ModelError(f"{twice[0]} is given to an expectation, CVaR or chance constraint twice.")
    added = []
    for row in chosen if not demand.joint else ():
        lower, upper = stage.row_lower[np.array([row])], stage.row_upper[np.array([row])]
        ends = float(lower.base[0]), float(upper.base[0])
        if np.isfinite(ends).all() and demand.kind == "cvar":
            raise demand.two_sided(names[row])
        if (
            np.isfinite(ends).all()
            and demand.kind == "mean"
            and lower.plus(upper.times(-1.0)).random.any()
        ):
            raise ModelError(f"The sides of {names[row]} vary apart. Write a row for each side.")
        if row in problem.second_labels.negated:
            ends = -ends[1], -ends[0]
        limits = () if demand.kind == "chance" else ends
        added.append(Requirement(names[row], demand.kind, (row,), demand.level, *limits))
    if demand.joint:
        added = [Requirement(listed(keys), demand.kind, tuple(chosen), demand.level)]
    both = [*problem.requirements, *added]
    renamed = zip(both, distinct(each.name for each in both), strict=True)
    return replace(problem, requirements=tuple(replace(each, name=name) for each, name in renamed))
