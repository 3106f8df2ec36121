"""The continuous relaxation of integer recourse, whose duals give cuts and subgradients."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

from pyscpb.reformulation.extremes import big_m_entries, without_rows
from pyscpb.reformulation.problem import Problem

_KNOWN: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def relaxation_has_costs(problem: Problem) -> bool:
    """Tell whether the continuous relaxation bounds the cost, and not only the feasible set.

    A big-M row is numerically unreliable once its integer is relaxed, so it is dropped. The cost
    may then be unbounded, so the objective is dropped too.
    """
    stage = problem.second
    return not big_m_entries(stage, stage.inputs + stage.integers).any()


def relaxation_of(problem: Problem) -> Problem:
    """Return the problem with its second-stage integers relaxed, or itself if it has none."""
    if not problem.has_integer_recourse:
        return problem
    if problem.relaxation is not None:
        return problem.relaxation
    if problem not in _KNOWN:
        stage, aversion = problem.second, problem.aversion
        if not relaxation_has_costs(problem):
            rows = stage.matrix.row[big_m_entries(stage, stage.inputs + stage.integers)]
            stage, aversion = without_rows(stage, rows).without_objective(), None
        if aversion is not None:
            aversion = replace(aversion, neutral=relaxation_of(aversion.neutral))
        _KNOWN[problem] = replace(problem, second=stage.relaxed(), aversion=aversion)
    return _KNOWN[problem]
