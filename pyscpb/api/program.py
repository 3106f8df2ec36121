"""What two-stage and multistage programs share: their distributions, choices and evaluations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

from pyscpb.api.analysis import evaluation
from pyscpb.api.analysis.evaluation import Subject
from pyscpb.api.analysis.row_error import optimism_of, reaching
from pyscpb.core.checks import one_of
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.labels import Caption
from pyscpb.core.tuning import DEFAULT_TUNING, Solver
from pyscpb.readers.compiled import all_variables
from pyscpb.readers.inputs import as_targets, is_single
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Estimate
from pyscpb.runtime.options import Options
from pyscpb.uncertainty.designs import DESIGNS, Design
from pyscpb.uncertainty.empirical import Empirical
from pyscpb.uncertainty.folds import sample_sizes
from pyscpb.uncertainty.history import History


class ModelSource(Protocol):
    """Where a program comes from: Pyomo models, a scenario creator or SMPS files."""

    def add_random(self, target: Any, distribution: Any, replace: bool) -> None:
        """Give parameters a distribution, as `Program.random` describes."""

    def indicators(self, targets: list[Any], with_duals: bool) -> Indicators:
        """Compile variables and Expressions, and `with_duals` constraints too, for reporting."""

    def captions(self, targets: list[Any]) -> dict[str, Caption]:
        """Return the sets, descriptions and units that a report shows, by component."""

    def names_of(self, component: Any) -> list[str]:
        """Return the compiled problem's names for the elements of a Pyomo component."""


AnySource = TypeVar("AnySource", bound=ModelSource)


@dataclass(frozen=True)
class Comparison:
    """Policies to be valued on so many `samples`, or on the rows of a `backtest`."""

    subjects: list[Subject]
    samples: int
    backtest: History | None = None


class Program(ABC, Generic[AnySource]):
    """The base of `TwoStageProgram` and `MultistageProgram`."""

    _tuning = DEFAULT_TUNING

    def random(self, target: Any, distribution: Any, *, replace: bool = False) -> None:
        """Give a mutable `Param`, one element or a list of them a distribution.

        That is a SciPy distribution, a dict of them by index, `Empirical`, `GaussianCopula` or
        `callable(rng, size)`. Separate calls are independent. With `replace`, it takes the place
        of an earlier distribution of the same elements.

        A time-indexed `Param` also takes an `Autoregressive`, and with many stages a `MarkovChain`.
        There, a time-indexed value is revealed in its own period, and any other in the first that
        uses it. A distribution that fits one period's elements is drawn anew in each period.
        """
        self._definition.add_random(target, distribution, replace)

    @abstractmethod
    def _comparison(
        self, decisions: Sequence[Any], options: Options, samples: int, of: Any, rows: Any
    ) -> tuple[Comparison, Indicators | None]:
        """Read decisions or results as policies, whose further figures are the indicators `of`."""

    def _evaluate(
        self, decision: Any, options: Options, samples: int, conditional: bool, of: Any, rows: Any
    ) -> Any:
        if of is not None and options.risk is not None:
            raise ModelError(
                "risk applies to the objective, and `of` asks for a mean. Leave one out."
            )
        asked, indicators = self._comparison([decision], options, samples, of, rows)
        [subject] = asked.subjects
        with evaluation.evaluating(subject, options, asked.samples) as evaluator:
            found: Any = evaluation.evaluate(
                evaluator, subject, options, conditional, indicators, asked.backtest
            )
        if indicators is not None and is_single(of, indicators):
            return found[indicators.names[0]]
        return found

    def _compare(
        self, a: Any, b: Any, options: Options, samples: int, conditional: bool, rows: Any
    ) -> Estimate:
        asked, _ = self._comparison([a, b], options, samples, None, rows)
        first, second = asked.subjects
        with evaluation.evaluating(first, options, asked.samples) as evaluator:
            found = evaluation.compare(
                evaluator, first, second, options, conditional, asked.backtest
            )
        if rows is not None or not sample_sizes(first[0].sampler):
            return found
        return reaching(found, optimism_of(a) - optimism_of(b))  # these rows may have shaped them

    def _start(self, definition: AnySource, sampling: Design, solver: Solver) -> Self:
        self._definition, self.sampling, self.solver = definition, sampling, solver
        self._check_choices()
        return self

    def _check_choices(self) -> None:
        one_of("sampling", self.sampling, *DESIGNS)
        one_of("solver", self.solver, "auto", "ipopt")

    def _with_choices(self, problem: Problem) -> Problem:
        """Return a compiled problem with the program's sampling design and solver."""
        self._check_choices()
        sampler = replace(problem.sampler, design=self.sampling)
        return replace(problem, sampler=sampler, tuning=replace(self._tuning, solver=self.solver))

    def _indicators(self, targets: Any, with_duals: bool = False) -> Indicators:
        return self._definition.indicators(as_targets(targets), with_duals)

    def _columns(self, problem: Problem, variables: Any) -> Indicators:
        """Return what `simulate` is to show: these variables and duals, or else all variables."""
        return all_variables(problem) if variables is None else self._indicators(variables, True)

    @staticmethod
    def _as_history(problem: Problem, rows: Any) -> Empirical:
        """Return the rows of `scenarios=` as a history."""
        if not problem.sampler.size:
            raise ModelError(
                "scenarios= gives values to the random parameters, and there are none."
            )
        return rows if isinstance(rows, Empirical) else Empirical(rows)
