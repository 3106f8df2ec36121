"""The interface of a method, which is what a value of `method=` stands for."""

from __future__ import annotations

from abc import ABC, abstractmethod

from pyscpb.common.arrays import Array
from pyscpb.execution.context import Context
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.results.result import Status
from pyscpb.statistics.sequential import SequentialSampling


class Method(ABC):
    """A method moves the run's incumbent to ever better decisions.

    It may be stopped at any moment by a time limit or Ctrl-C, and the run then ends with the
    incumbent as it stands.
    """

    # Whether the decision stays in the user's units, because the method's settings refer to them.
    keeps_units = False
    # Whether it solves SAA problems, whose duals are the shadow prices of its result.
    has_prices = False

    def check(self, problem: Problem, options: Options) -> None:  # noqa: B027
        """Refuse what the method cannot do, before any work is done."""

    @abstractmethod
    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        """Search from `start`, and return why the search ended."""

    def bound_gap(self, context: Context, sequential: SequentialSampling) -> None:
        """Bound the incumbent's gap, after a search that did not certify it."""
        sequential.bound_gap(context.incumbent.point)
