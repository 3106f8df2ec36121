"""`TwoStageProgram` and `read_smps`: a two-stage program, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from pyscpb.api.analysis import information
from pyscpb.api.analysis.breakdown import with_breakdown
from pyscpb.api.analysis.description import describe
from pyscpb.api.analysis.evaluation import Subject
from pyscpb.api.analysis.frontier import trace_frontier
from pyscpb.api.analysis.plans import Given, plan_of, scaled_for_evaluation, with_multipliers
from pyscpb.api.analysis.scenarios import Recourse, recourse, simulate
from pyscpb.api.multistage import MultistageProgram
from pyscpb.api.program import Comparison, ModelSource, Program
from pyscpb.api.validation.cross_validation import cross_validated
from pyscpb.api.validation.procedures import TwoStageProcedure
from pyscpb.api.validation.regularization import regularized
from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer, one_of, real, within
from pyscpb.core.errors import ModelError
from pyscpb.core.files import PathLike
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.requirements import ConstraintType
from pyscpb.core.tuning import Solver
from pyscpb.readers.inputs import (
    Decision,
    Values,
    as_targets,
    decision_of,
    multipliers_in,
    scenario_of,
)
from pyscpb.readers.scenarios.two_stage_join import impossible_scenarios
from pyscpb.readers.smps.assembly import FileDefinition
from pyscpb.readers.smps.many_periods import HorizonFiles
from pyscpb.readers.smps.reader import read_problem
from pyscpb.readers.smps.writer import export
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of
from pyscpb.results.frontier import Frontier
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result
from pyscpb.runtime.options import Executor, Options
from pyscpb.runtime.threads import leaving_highs_free
from pyscpb.twostage.methods.method import Auto, Settings
from pyscpb.twostage.methods.select import settings_from
from pyscpb.twostage.outcome import Finish
from pyscpb.twostage.solve import certify, check_risk, solve
from pyscpb.uncertainty.designs import Design
from pyscpb.uncertainty.empirical import Empirical
from pyscpb.uncertainty.history import History

if TYPE_CHECKING:
    from pandas import DataFrame

    from pyscpb.readers.pyomo.definition import Definition


class _TwoStageSource(ModelSource, Protocol):
    def add_requirement(self, rows: Any, constraint_type: ConstraintType) -> None: ...
    def compile(self) -> Problem: ...
    def on_rows(self, rows: Empirical) -> tuple[Problem, History]: ...
    def objective_parts(self) -> Indicators: ...
    def load(self, values: Array) -> None: ...
    def load_duals(
        self, duals: Mapping[str, float], reduced_costs: Mapping[str, float]
    ) -> None: ...


class TwoStageProgram(Program[_TwoStageSource]):
    """A two-stage stochastic program, made of a Pyomo model for each stage.

    `first` is decided now, and `second` once the random parameters are known.

    The second model uses the first one's variables, or has copies of them, paired by
    `link=[(first.x, second.x)]`. Every call reads the models as they are then.

    sampling: "sobol", "lhs" (Latin hypercube) or "independent".
    solver: "ipopt" sends every second stage to Ipopt; "auto" picks the fastest that fits.
    Both are attributes, and may be changed between calls.
    """

    def __init__(
        self,
        first: Any,
        second: Any,
        link: Any = None,
        *,
        sampling: Design = "sobol",
        solver: Solver = "auto",
    ) -> None:
        self._start(_pyomo_definition()(first, second, link), sampling, solver)

    @classmethod
    def from_model(
        cls, model: Any, first_stage: Any, *, sampling: Design = "sobol", solver: Solver = "auto"
    ) -> TwoStageProgram:
        """Split one deterministic model. `first_stage` lists variables, elements or blocks."""
        return cls.__new__(cls)._start(
            _pyomo_definition().split(model, first_stage), sampling, solver
        )

    @classmethod
    def from_scenarios(
        cls,
        creator: Callable[..., Any],
        names: Iterable[Any],
        first_stage: Any = None,
        probabilities: Any = None,
        creator_kwargs: Mapping[str, Any] | None = None,
        *,
        sampling: Design = "sobol",
        solver: Solver = "auto",
    ) -> TwoStageProgram:
        """Join one Pyomo model for each scenario, which `creator(name, **creator_kwargs)` returns.

        `first_stage` lists the names of variables or blocks, and `probabilities` is a list or a
        dict by name. By default both are what mpi-sppy's `attach_root_node` and
        `_mpisppy_probability` have left on the models. The creator is called once for each, now.
        A scenario of probability 0 costs nothing, but the decision must be feasible in it.
        """
        from pyscpb.readers.scenarios.models import ScenarioDefinition

        definition = ScenarioDefinition(
            creator, names, first_stage, probabilities, creator_kwargs or {}
        )
        return cls.__new__(cls)._start(definition, sampling, solver)

    def expectation_constraint(self, rows: Any) -> None:
        """Let these constraints hold on average, each by itself, and not in every scenario.

        `rows` is a Pyomo constraint, an element of one, or a list. A program that has no single
        model takes their names.
        """
        self._definition.add_requirement(rows, ConstraintType("mean"))

    def cvar_constraint(self, rows: Any, level: float = 0.95) -> None:
        """Let each inequality hold on average over its own worst `1 - level` share of scenarios."""
        level = within("level", level, 0, 1, " 0.95 stands for the worst 5% of scenarios.")
        self._definition.add_requirement(rows, ConstraintType("cvar", level))

    def chance_constraint(self, rows: Any, probability: float = 0.95, joint: bool = True) -> None:
        """Let the constraints hold with at least this probability, together or each alone."""
        if not 0 < real(probability) < 1:
            raise ModelError(
                f"probability must be above 0 and below 1, not {probability!r}. For 95%, "
                "pass 0.95. A row that must always hold is an ordinary constraint."
            )
        one_of("joint", joint, True, False)
        self._definition.add_requirement(rows, ConstraintType("chance", real(probability), joint))

    def solve(
        self,
        method: str | Settings = "auto",
        gap: float | None = 1e-3,
        absolute_gap: float | None = None,
        confidence: float = 0.95,
        max_samples: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        start: Decision | None = None,
        risk: RiskMeasure | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        *,
        indicators: Any = None,
        log: bool = False,
        cross_validate: bool = True,
        regularize: Literal["auto"] | None = None,
    ) -> Result:
        """Find a decision, bound its gap, and load it into the Pyomo variables.

        The run ends once `gap` or `absolute_gap` is certified at `confidence`, or at a limit. With
        neither, no gap is certified. `max_samples` caps the second-stage evaluations spent on
        finding the decision; `time_limit` is in seconds. `executor` is a
        `concurrent.futures.Executor` or a Dask client. A run with the same `checkpoint` resumes.
        `indicators` lists variables or Expressions whose means the result and its report are to
        show. `log` writes a table of the progress to the logger "pyscpb".

        Where a history is a sample, `result.out_of_sample` says what to expect on new data, unless
        `cross_validate` is False. With `regularize="auto"`, the decision is the one that should do
        best there, and not the history's optimum.
        """
        options = Options(
            gap=gap,
            absolute_gap=absolute_gap,
            confidence=confidence,
            max_samples=max_samples,
            time_limit=time_limit,
            seed=seed,
            risk=risk,
            workers=workers,
            executor=executor,
            checkpoint=checkpoint,
            progress=progress,
            log=log,
        )
        one_of("cross_validate", cross_validate, True, False)
        one_of("regularize", regularize, None, "auto")
        if regularize and not cross_validate:
            raise ModelError(
                'regularize="auto" chooses by cross-validation. Leave out cross_validate=False.'
            )
        chosen, problem = settings_from(method), self._compile()
        _check_worst_case(problem, options)
        point = None if start is None else self._decision(problem, start, partial=True)
        finish = self._finishing(problem, options, indicators)
        result = solve(problem, chosen, options, point, finish)
        if regularize:
            result = regularized(TwoStageProcedure(problem, chosen), result, options, finish)
        elif cross_validate:
            result = cross_validated(TwoStageProcedure(problem, chosen), result, options)
        self._definition.load(np.array(list(result.decision.values())))
        self._definition.load_duals(result.duals, result.reduced_costs)
        return result

    def frontier(
        self,
        level: float,
        weights: Iterable[float],
        gap: float | None = 1e-3,
        absolute_gap: float | None = None,
        confidence: float = 0.95,
        *,
        max_samples: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        log: bool = False,
    ) -> Frontier:
        """Trace the efficient frontier of the mean against CVaR at `level`.

        This solves with `CVaR(level, weight)` for each weight, each from the decision before it.
        The limits hold for each solve. The models are left as they are.
        """
        options = Options(
            gap,
            absolute_gap,
            confidence,
            max_samples,
            time_limit,
            seed,
            None,
            workers,
            executor,
            None,
            progress,
            log,
        )
        problem = self._compile()
        return Frontier(
            trace_frontier(problem, level, weights, options, self._definition.captions([]))
        )

    def certify(
        self,
        decision: Decision,
        gap: float | None = 1e-3,
        absolute_gap: float | None = None,
        confidence: float = 0.95,
        *,
        time_limit: float | None = None,
        seed: int = 0,
        risk: RiskMeasure | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        indicators: Any = None,
        log: bool = False,
    ) -> Result:
        """Bound the gap of any decision. The bound is refined until it meets `gap`, or stalls."""
        options = Options(
            gap=0.0 if gap is None and absolute_gap is None else gap,
            absolute_gap=absolute_gap,
            confidence=confidence,
            time_limit=time_limit,
            seed=seed,
            risk=risk,
            workers=workers,
            executor=executor,
            progress=progress,
            log=log,
        )
        problem = self._compile()
        _check_worst_case(problem, options)
        finish = self._finishing(problem, options, indicators)
        return certify(problem, self._decision(problem, decision), options, finish)

    def evaluate(
        self,
        decision: Decision,
        samples: int = 10_000,
        seed: int = 0,
        *,
        risk: RiskMeasure | None = None,
        confidence: float = 0.95,
        conditional: bool = False,
        workers: int | None = None,
        executor: Executor | None = None,
        of: Any = None,
        scenarios: Any = None,
    ) -> Any:
        """Return the `Estimate` of a decision's objective, on at least `samples` scenarios.

        With no more scenarios than that, it is exact. An infeasible scenario is an error, unless
        `conditional` asks for the mean over the others. `of` asks for the mean of a variable or an
        Expression instead, or for a dict of them if it is indexed or a list. `scenarios` are rows
        to use in place of the distributions, in any form that `Empirical` takes. If they are
        a sample, the interval is that of their sampling.
        """
        options = Options(
            confidence=confidence, seed=seed, risk=risk, workers=workers, executor=executor
        )
        return self._evaluate(decision, options, samples, conditional, of, scenarios)

    def compare(
        self,
        a: Decision,
        b: Decision,
        samples: int = 10_000,
        seed: int = 0,
        *,
        risk: RiskMeasure | None = None,
        confidence: float = 0.95,
        conditional: bool = False,
        workers: int | None = None,
        executor: Executor | None = None,
        scenarios: Any = None,
    ) -> Estimate:
        """Estimate the objective of `a` minus that of `b`, on the same scenarios.

        Where a history is a sample, the interval allows for the sampling of its rows.
        """
        options = Options(
            confidence=confidence, seed=seed, risk=risk, workers=workers, executor=executor
        )
        return self._compare(a, b, options, samples, conditional, scenarios)

    def value_of_information(
        self,
        samples: int = 10_000,
        seed: int = 0,
        *,
        gap: float = 1e-3,
        confidence: float = 0.95,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        result: Result | None = None,
        time_limit: float | None = None,
    ) -> information.ValueOfInformation:
        """Estimate the value of the stochastic solution (VSS) and of perfect information (EVPI).

        The program is solved to `gap`, unless `result` is that of a solve already. Under a
        `time_limit`, there may be fewer `samples`. The models are left as they are.
        """
        options = Options(
            gap,
            None,
            confidence,
            None,
            time_limit,
            seed,
            workers=workers,
            executor=executor,
            progress=progress,
        )
        if not isinstance(result, Result | None):
            raise ModelError(
                f"result must be what solve() returned, not a {type(result).__name__}."
            )
        problem = self._compile()
        known = None if result is None else (result, self._decision(problem, result))
        validate = partial(cross_validated, TwoStageProcedure(problem, Auto()))
        return information.value_of_information(problem, options, samples, known, validate)

    @leaving_highs_free()
    def simulate(
        self,
        decision: Decision,
        samples: int = 1000,
        variables: Any = None,
        seed: int = 0,
        *,
        scenarios: Any = None,
    ) -> DataFrame:
        """Simulate a decision, and return a DataFrame with a row for each scenario.

        It has the random values, the total `objective` and the `variables`, by default all of the
        second stage. They may be Expressions too, and constraints for their duals. `scenarios` are
        rows to use in place of drawn ones.
        """
        problem, options = self._compile(), Options(seed=seed)
        chosen = self._columns(problem, variables)
        given, samples = self._given(problem, decision, options), integer("samples", samples)
        problem, history = self._on_rows(problem, scenarios)
        return simulate(problem, given, samples, options.seed, chosen, history)

    @leaving_highs_free()
    def recourse(self, decision: Decision, scenario: Values | str) -> Recourse:
        """Solve the second stage of one scenario under a decision.

        `scenario` gives each random parameter a value, or is the name of a listed scenario.
        """
        problem = self._compile()
        values = scenario_of(problem, scenario, self._definition.names_of)
        return recourse(problem, self._given(problem, decision, Options()), values)

    @leaving_highs_free()
    def describe(self) -> str:
        """Describe the stages, their solver and projection, and where each random value enters."""
        return describe(self._compile())

    def write_smps(self, folder: PathLike, scenarios: int | None = None, seed: int = 0) -> None:
        """Write a linear program as SMPS files, with a sample of so many `scenarios`.

        If it has no more scenarios than that, all of them are written.
        """
        count = None if scenarios is None else integer("scenarios", scenarios)
        export(self._compile(), folder, count, integer("seed", seed, least=0))

    def _compile(self) -> Problem:
        return self._with_choices(self._definition.compile())

    def _comparison(
        self, decisions: Sequence[Any], options: Options, samples: int, of: Any, rows: Any
    ) -> tuple[Comparison, Indicators | None]:
        problem = self._compile()
        on_rows, history = self._on_rows(problem, rows)
        _check_worst_case(on_rows, options)
        check_risk(on_rows, options.risk)
        given = [self._given(problem, decision, options) for decision in decisions]
        indicators, problem = None if of is None else self._indicators(of), on_rows
        if history is not None:
            samples = len(history.values)
        if options.risk is not None and options.risk.needs_all_scenarios:
            samples = max(integer("samples", samples), problem.sampler.scenario_count or 0)
        scaling = scaled_for_evaluation(problem)
        subjects: list[Subject] = [
            plan_of(scaling, problem, each).subject(indicators) for each in given
        ]
        return Comparison(subjects, samples, history), indicators

    def _decision(self, problem: Problem, given: Decision, partial: bool = False) -> Array:
        return decision_of(problem, given, self._definition.names_of, partial)

    def _given(self, problem: Problem, decision: Decision, options: Options) -> Given:
        multipliers = multipliers_in(decision) if problem.requirements else {}
        return with_multipliers(
            problem, Given(self._decision(problem, decision), multipliers), options
        )

    def _on_rows(self, problem: Problem, rows: Any) -> tuple[Problem, History | None]:
        if rows is None:
            return problem, None
        listed, history = self._definition.on_rows(self._as_history(problem, rows))
        return replace(listed, tuning=problem.tuning), history

    def _finishing(self, problem: Problem, options: Options, targets: Any) -> Finish:
        """Read what a result is to show now, so that a fault in it costs no solve."""
        named, parts = self._indicators(targets), self._definition.objective_parts()
        captions = self._definition.captions(as_targets(targets))
        return lambda result, deadline: with_breakdown(
            problem, replace(result, captions=captions), options, parts, named, deadline
        )


def read_smps(
    path: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    maximize: bool = False,
    sampling: Design = "sobol",
    solver: Solver = "auto",
) -> Any:
    """Read a program from SMPS files.

    Pass a folder, a stem or any one of the three files; or else the core, time and stoch files. Two
    periods give a `TwoStageProgram`, and more a `MultistageProgram`. A core file that states no
    sense is minimised, unless you ask to `maximize` it.
    """
    if isinstance(path, tuple | list) and len(path) == 3 and time is None:
        path, time, stoch = path
    one_of("maximize", maximize, False, True)
    found = read_problem(path, time, stoch, maximize)
    if isinstance(found, Horizon):
        return MultistageProgram.__new__(MultistageProgram)._start(
            HorizonFiles(found), sampling, solver
        )
    return TwoStageProgram.__new__(TwoStageProgram)._start(FileDefinition(found), sampling, solver)


def _check_worst_case(problem: Problem, options: Options) -> None:
    form = form_of(options.risk)
    if form is not None and form.is_worst_case and (names := impossible_scenarios(problem)):
        weights = problem.sampler.enumerate()[1]
        rarest = np.sort(weights)[len(names)]
        raise ModelError(
            f"The scenario {names[0]} has the probability 0, so WorstCase could count its cost or "
            "not. To count it, give it a probability above 0. For the worst of the others, use "
            f"CVaR(level={1 - rarest / 2:.12g}, mean_weight=0)."
        )


def _pyomo_definition() -> type[Definition]:
    # Importing Pyomo takes longer than solving a small SMPS instance.
    from pyscpb.readers.pyomo.definition import Definition

    return Definition
