"""The interface of a method, and the settings that users pass as `method=`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer
from pyscpb.core.errors import ModelError
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.runtime.options import Options
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.sa.settings import PaperMethod


class Method(ABC):
    """An algorithm that `method=` selects. It moves the run's incumbent to ever better decisions.

    It may be stopped at any moment by a time limit or Ctrl-C, and the run then ends with the
    incumbent as it stands.
    """

    # Whether the decision stays in the user's units, because the method's settings refer to them.
    keeps_units = False
    # Whether it solves SAA problems, whose duals are the shadow prices of its result.
    has_duals = False

    def check(self, problem: Problem, options: Options) -> None:  # noqa: B027
        """Refuse what the method cannot do, before any work is done."""

    @abstractmethod
    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        """Search from `start`, and return why the search ended."""

    def bound_gap(self, context: Context, sequential: SequentialSampling) -> None:
        """Bound the incumbent's gap, after a search that did not certify it."""
        sequential.bound_gap(context.incumbent.point)


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The default method: self-tuning SCPB, then sample average approximation (SAA).

    scpb: whether SCPB runs first.
    finish: whether SAA follows, on growing samples. Either part can be left out, to compare them.
    """

    scpb: bool = True
    finish: bool = True
    name: ClassVar[str] = "auto"

    def __post_init__(self) -> None:
        if not (self.scpb or self.finish):
            raise ModelError("Auto needs scpb or finish, or it has nothing to run.")


@dataclass(frozen=True)
class SAA:
    """Sample average approximation: the optimum of one sample.

    scenarios: the size of the sample. By default it suits the problem and `max_samples`.
    """

    scenarios: int | None = None
    name: ClassVar[str] = "saa"

    def __post_init__(self) -> None:
        if self.scenarios is not None:
            object.__setattr__(self, "scenarios", integer("SAA's scenarios", self.scenarios))


@dataclass(frozen=True)
class Extensive:
    """The extensive form, or deterministic equivalent: all scenarios in one model.

    It needs a finite distribution.
    """

    name: ClassVar[str] = "extensive"


Settings = Auto | SAA | Extensive | PaperMethod
