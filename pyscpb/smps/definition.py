"""A program that comes from SMPS files, and has no Pyomo models behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyscpb.common.arrays import Array
from pyscpb.errors import ModelError
from pyscpb.problem import Problem


@dataclass(frozen=True)
class FileDefinition:
    problem: Problem

    def add_random(self, target: Any, distribution: Any) -> None:
        raise ModelError("A program read from SMPS takes its distributions from the stoch file.")

    def compile(self) -> Problem:
        return self.problem

    def load(self, values: Array) -> None:
        """There are no variables to load them into."""

    def names_of(self, component: Any) -> list[str]:
        raise ModelError(f"A program read from SMPS knows things by name, not as {component!r}.")
