"""A program that comes from SMPS files, and has no Pyomo models behind it."""

from __future__ import annotations

from typing import Any

from pyscpb.errors import ModelError
from pyscpb.transforms.compiled_definition import CompiledDefinition


class FileDefinition(CompiledDefinition):
    def add_random(self, target: Any, distribution: Any, replace: bool) -> None:
        raise ModelError("A program read from SMPS takes its distributions from the stoch file.")

    def names_of(self, component: Any) -> list[str]:
        raise ModelError(f"A program read from SMPS knows things by name, not as {component!r}.")
