"""The settings of the methods that are not the paper's, and the choice among all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from pyscpb.common.checks import integer
from pyscpb.errors import ModelError
from pyscpb.methods.sa.settings import PAPER_METHODS, PaperMethod


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Self-tuning SCPB, then the multi-cut finish. Either can be left out, to compare them."""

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


Method = Auto | SAA | Extensive | PaperMethod
METHODS: dict[str, Method] = {
    "auto": Auto(),
    **PAPER_METHODS,
    "saa": SAA(),
    "extensive": Extensive(),
}


def method_from(given: object) -> Method:
    if isinstance(given, Method):
        return given
    if isinstance(given, str) and given.lower() in METHODS:
        return METHODS[given.lower()]
    raise ModelError(
        f"The method {given!r} is not known. Choose one of {', '.join(METHODS)}, or pass settings "
        "such as pyscpb.SCPB(rule=1)."
    )
