"""A history times one or two continuous costs, enclosed between two finite problems.

The recourse cost is concave in a cost. So with the costs split between nodes, the optimum is a sure
lower bound. With each at the mean of its cell, a decision's objective is a sure upper bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.exact_terms import in_costs_alone
from pyscpb.reformulation.problem import Problem
from pyscpb.runtime.options import Options
from pyscpb.twostage.saa.extensive import largest_extensive_count
from pyscpb.twostage.saa.interior import has_long_recourse, takes_blocks
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite
from pyscpb.uncertainty.splitting import CellGrid, Quadrature

GAP_SHARE = 0.4  # of the gap, to which the lower problem is solved
_MOST_VALUES = 2
_INNER_NODES = {1: (3, 6, 12, 24, 48), 2: (2, 4, 8, 16)}  # of each value, by the number of values
_PASSES = 5  # over its scenarios, that an enclosure takes as long as


@dataclass(frozen=True)
class Enclosure:
    """The distributions of the `lower` and the `upper` problem, and the `cells` of the second."""

    lower: Sampler
    upper: Sampler
    cells: list[CellGrid]


def enclosures(problem: Problem, options: Options) -> list[Enclosure]:
    """Return ever finer enclosures, as far as they are affordable, or none if sampling must do."""
    sampler = problem.sampler
    continuous = [
        (source, span) for source, span in sampler.spans() if not isinstance(source, Finite)
    ]
    count = sum(source.size for source, _ in continuous)
    if not 0 < count <= _MOST_VALUES or options.risk is not None or options.max_samples is not None:
        return []
    if not _is_slow_to_sample(problem):
        return []
    is_cost = in_costs_alone(problem)
    if not all(
        source.uniforms == source.size and is_cost[span].all() for source, span in continuous
    ):
        return []
    rules = {span.start: Quadrature.of(source) for source, span in continuous}
    if not all(rule.has_thin_tails for rule in rules.values()):
        return []

    most = min(largest_extensive_count(problem), problem.tuning.enumerated_scenarios)
    affordable = scenarios_in(problem, problem.tuning.exact_budget_seconds) // _PASSES
    found: list[Enclosure] = []
    for inner in _INNER_NODES[count]:
        enclosure = _enclosure(sampler, rules, inner)
        if _size(enclosure) > (min(most, affordable) if found else most):
            break
        found.append(enclosure)
    coarse = (_enclosure(sampler, rules, inner) for inner in (2, 1))
    return found or [each for each in coarse if _size(each) <= most][:1]


def _is_slow_to_sample(problem: Problem) -> bool:
    """Tell whether the stage is long, or is a large linear one with a history."""
    if has_long_recourse(problem):
        return takes_blocks(problem, problem.first)
    stage, sources = problem.second, problem.sampler.sources
    is_large = stage.kind == "linear" and stage.rows >= problem.tuning.long_rows
    has_history = any(isinstance(each, Finite) and len(each.values) > 1 for each in sources)
    return is_large and has_history and not len(problem.integer_columns)


def _enclosure(sampler: Sampler, rules: dict[int, Quadrature], inner: int) -> Enclosure:
    lower, upper, cells = list(sampler.sources), list(sampler.sources), []
    for number, (_, span) in enumerate(sampler.spans()):
        if (rule := rules.get(span.start)) is not None:
            lower[number] = rule.split(rule.nodes(inner))
            own, upper[number] = rule.cells(inner + 3, np.arange(sampler.size)[span].tolist())
            cells.append(own)
    return Enclosure(
        replace(sampler, sources=tuple(lower)), replace(sampler, sources=tuple(upper)), cells
    )


def _size(enclosure: Enclosure) -> int:
    return enclosure.lower.scenario_count or 0
