"""A program that is only its compiled problem, with no Pyomo models behind it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyscpb.common.arrays import Array
from pyscpb.problem import Problem
from pyscpb.sampling.empirical import Empirical, History, history_of
from pyscpb.stage.indicators import IndicatorList, Indicators
from pyscpb.stage.labels import Caption, Element
from pyscpb.stage.requirements import Demand
from pyscpb.transforms.named_rows import with_requirement
from pyscpb.transforms.named_terms import named_indicators


class CompiledDefinition:
    """It knows everything by name."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def add_requirement(self, rows: Any, demand: Demand) -> None:
        self._problem = with_requirement(self._problem, rows, demand)

    def compile(self) -> Problem:
        return self._problem

    def on_rows(self, rows: Empirical) -> tuple[Problem, History]:
        sampler = self._problem.sampler
        history = history_of(rows, [Element(name, name) for name in sampler.names])
        listed = replace(sampler, sources=(history.source,), input_notes=())
        return replace(self._problem, sampler=listed, scenario_names=()), history

    def indicators(self, targets: list[Any], with_duals: bool) -> Indicators:
        return named_indicators(self._problem, targets, with_duals)

    def objective_parts(self) -> Indicators:
        return IndicatorList().finished()

    def captions(self, targets: list[Any]) -> dict[str, Caption]:
        return {}

    def load(self, values: Array) -> None:
        """There are no variables to load them into."""

    def load_prices(self, duals: Mapping[str, float], reduced_costs: Mapping[str, float]) -> None:
        """There are no suffixes to load them into."""
