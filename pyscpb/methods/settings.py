"""The settings that users pass as `method=`, beside those of the paper's methods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from pyscpb.common.checks import integer
from pyscpb.errors import ModelError
from pyscpb.methods.sa.settings import PaperMethod


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Self-tuning SCPB, then a finish by SAA. Either can be left out, to compare them."""

    scpb: bool = True
    finish: bool = True
    name: ClassVar[str] = "auto"

    def __post_init__(self) -> None:
        if not (self.scpb or self.finish):
            raise ModelError("Auto needs scpb or finish, or it has nothing to run.")


@dataclass(frozen=True)
class SAA:
    """Sample average approximation: the optimum of one sample, of a size to suit the problem."""

    scenarios: int | None = None
    name: ClassVar[str] = "saa"

    def __post_init__(self) -> None:
        if self.scenarios is not None:
            object.__setattr__(self, "scenarios", integer("SAA's scenarios", self.scenarios))


@dataclass(frozen=True)
class Extensive:
    """All scenarios of a finite distribution, in one model."""

    name: ClassVar[str] = "extensive"


Settings = Auto | SAA | Extensive | PaperMethod
