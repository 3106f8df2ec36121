"""`MultistageProgram`: a program of many stages, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pyscpb.api.analysis import policy_questions
from pyscpb.api.analysis.evaluation import Subject
from pyscpb.api.analysis.policy_description import describe
from pyscpb.api.program import Comparison, ModelSource, Program
from pyscpb.api.validation.cross_validation import cross_validated
from pyscpb.api.validation.ensembles import on_held_out_paths
from pyscpb.api.validation.procedures import MultistageProcedure
from pyscpb.core.checks import integer, one_of
from pyscpb.core.errors import Error, ModelError
from pyscpb.core.files import PathLike
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.labels import Element
from pyscpb.core.tuning import Solver
from pyscpb.multistage.evaluation import SOLVER_ADVICE, PathPolicy
from pyscpb.multistage.graph.policy_graph import PolicyGraph, policy_graph_of
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.solve import solve
from pyscpb.multistage.storage.policy import epochs_of, has_same_stages, policy_from
from pyscpb.readers.inputs import Values, as_targets, observed_values, scenario_of
from pyscpb.reformulation.problem import Horizon
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result, load_result
from pyscpb.runtime.options import Executor, Options
from pyscpb.runtime.run import solver_errors
from pyscpb.runtime.threads import leaving_highs_free
from pyscpb.uncertainty.designs import Design
from pyscpb.uncertainty.empirical import history_of
from pyscpb.uncertainty.history import History
from pyscpb.uncertainty.processes import held_out_paths

if TYPE_CHECKING:
    from pandas import DataFrame


class _HorizonSource(ModelSource, Protocol):
    def horizon(self) -> Horizon: ...
    def random_elements(self) -> list[Element]: ...
    def load_decision(self, decision: Mapping[str, float]) -> None: ...


class MultistageProgram(Program[_HorizonSource]):
    """A multistage stochastic program, made of a Pyomo model for each stage.

    Each of `models` is decided in turn, once the random parameters that it uses are known.

    A model uses the variables of earlier ones, or has copies of them, paired by
    `link=[(first.stock, second.stock_before), ...]`. Every call reads the models as they are then.
    `sampling` and `solver` are as in `TwoStageProgram`.
    """

    def __init__(
        self, models: Any, link: Any = None, *, sampling: Design = "sobol", solver: Solver = "auto"
    ) -> None:
        from pyscpb.readers.pyomo import layout
        from pyscpb.readers.pyomo.periods import timelines
        from pyscpb.readers.pyomo.periods.definition import HorizonDefinition

        arrange = partial(timelines.of_models, models, layout.as_pairs(link))
        self._start(HorizonDefinition(arrange), sampling, solver)

    @classmethod
    def from_model(
        cls,
        model: Any,
        time: Any = None,
        stages: Any = None,
        before: Any = (),
        *,
        first_stage: Any = (),
        by_period: Any = (),
        at_end: Any = (),
        sampling: Design = "sobol",
        solver: Solver = "auto",
    ) -> MultistageProgram:
        """Split one deterministic model into stages.

        `time` is its ordered set of periods. A variable's period is its own or its block's index in
        that set, and a variable with none is decided at the start. Or `stages` lists each stage's
        variables. Those in `before` are decided before their period's random values are seen.

        Where the indices leave a variable's period in doubt, an error asks for one of these:

        Args:
            first_stage: These are decided at the start, whatever their index.
            by_period: These variables or random parameters have a time index, although their set is
                not made from `time`.
            at_end: These have no time index, and are settled in the last period.
        """
        from pyscpb.readers.pyomo import layout
        from pyscpb.readers.pyomo.periods import timelines
        from pyscpb.readers.pyomo.periods.definition import HorizonDefinition

        given = {"first_stage": first_stage, "by_period": by_period, "at_end": at_end}
        keywords = {name: layout.as_list(() if v is None else v) for name, v in given.items()}
        early = layout.as_list(() if before is None else before)
        arrange = partial(timelines.of_model, model, time, stages, early, keywords)
        return cls.__new__(cls)._start(HorizonDefinition(arrange), sampling, solver)

    @classmethod
    def from_scenarios(
        cls,
        creator: Callable[..., Any],
        names: Iterable[Any],
        probabilities: Any = None,
        creator_kwargs: Mapping[str, Any] | None = None,
        *,
        sampling: Design = "sobol",
        solver: Solver = "auto",
    ) -> MultistageProgram:
        """Join into a tree the models that `creator(name, **creator_kwargs)` returns.

        Each model's `_mpisppy_node_list` says which nodes it passes and what is decided at each, as
        in mpi-sppy. A variable that no node lists is decided in the last stage. `probabilities` is
        a list or a dict by name, and by default what `_mpisppy_probability` says.
        """
        from pyscpb.readers.scenarios.tree import TreeDefinition

        definition = TreeDefinition(creator, names, probabilities, creator_kwargs or {})
        return cls.__new__(cls)._start(definition, sampling, solver)

    def solve(
        self,
        method: str = "auto",
        gap: float | None = 0.01,
        absolute_gap: float | None = None,
        confidence: float = 0.95,
        max_samples: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        risk: RiskMeasure | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        *,
        indicators: Any = None,
        log: bool = False,
        cross_validate: bool = True,
        regularize: None = None,
    ) -> Result:
        """Find a policy, and bound its gap under the true distributions.

        `method` is "extensive" for the whole tree, "sddp", or "auto", which goes by the size. The
        other arguments are those of `TwoStageProgram.solve`. `max_samples` caps the stage solves of
        the training, and `indicators` also get fan charts. The result's `decision` holds what is
        decided before any random value, which is loaded into the Pyomo variables. `regularize` is
        refused.
        """
        options = Options(
            gap,
            absolute_gap,
            confidence,
            max_samples,
            time_limit,
            seed,
            _nested(risk),
            workers,
            executor,
            checkpoint,
            progress,
            log,
        )
        one_of("method", method, "auto", "extensive", "sddp")
        one_of("cross_validate", cross_validate, True, False)
        if regularize is not None:
            raise ModelError(
                "regularize is for two stages. With many, risk=pyscpb.ChiSquared(radius) guards "
                "against a short history, and compare() judges it on rows that you hold out."
            )
        graph, targets = self._compile(), as_targets(indicators)
        chosen, captions = (
            self._definition.indicators(targets, False),
            self._definition.captions(targets),
        )
        result = replace(solve(graph, method, options, chosen), captions=captions)
        if cross_validate and held_out_paths(graph.sampler):
            result = on_held_out_paths(graph, result, replace(options, risk=None))
        elif cross_validate and options.risk is None:
            result = cross_validated(MultistageProcedure(graph), result, options)
        self._definition.load_decision(result.decision)
        return result

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def decide(
        self, result: Result | PathLike, observed: Values | str | None = None
    ) -> dict[str, float]:
        """Return by name every variable that the values seen so far determine.

        `result` is what `solve` returned, or the path of its JSON file. `observed` maps the names
        of random parameters to their values, from the first period on. After `from_scenarios`, it
        may be the name of a scenario.
        """
        graph, (policy,) = self._with_policies(result)
        read = scenario_of if isinstance(observed, str) else observed_values
        given: Any = {} if observed is None else observed
        values = read(graph.problem, given, self._definition.names_of)
        return policy_questions.decide(graph, policy, values)

    def evaluate(
        self,
        result: Result | PathLike,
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
        """Return the `Estimate` of a policy's objective, or of `of`, on `samples` paths.

        The arguments are those of `TwoStageProgram.evaluate`. Each of `scenarios` is a whole path.
        """
        options = Options(confidence=confidence, seed=seed, workers=workers, executor=executor)
        with solver_errors(lambda: SOLVER_ADVICE):
            if (nested := _nested(risk)) is None:
                return self._evaluate(result, options, samples, conditional, of, scenarios)
            if of is not None or scenarios is not None:
                raise ModelError(
                    "Nested risk is that of the objective on the whole tree. Leave out `of` and "
                    "scenarios."
                )
            graph, (policy,) = self._with_policies(result)
            return policy_questions.nested_risk(graph, policy, nested, options.confidence)

    def compare(
        self,
        a: Result | PathLike,
        b: Result | PathLike,
        samples: int = 10_000,
        seed: int = 0,
        *,
        confidence: float = 0.95,
        conditional: bool = False,
        workers: int | None = None,
        executor: Executor | None = None,
        scenarios: Any = None,
    ) -> Estimate:
        """Estimate the objective of the policy `a` minus that of `b`, on the same paths."""
        options = Options(confidence=confidence, seed=seed, workers=workers, executor=executor)
        with solver_errors(lambda: SOLVER_ADVICE):
            return self._compare(a, b, options, samples, conditional, scenarios)

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def simulate(
        self,
        result: Result | PathLike,
        samples: int = 1000,
        variables: Any = None,
        seed: int = 0,
        *,
        scenarios: Any = None,
    ) -> DataFrame:
        """Simulate a policy, and return a DataFrame with a row for each `path` and `stage`.

        `stage` holds the period's label. The table has the random values, the period's part of the
        `objective` and the `variables`, by default all. They may be Expressions too, and
        constraints for their duals. Their columns are named without the time index.
        """
        graph, (policy,) = self._with_policies(result)
        chosen = self._columns(graph.problem, variables)
        samples, seed = integer("samples", samples), integer("seed", seed, least=0)
        history = self._history(graph, scenarios)
        return policy_questions.simulate(graph, policy, samples, seed, chosen, history)

    @leaving_highs_free()
    def describe(self) -> str:
        """Describe the stages, the states between them, and when each random value is revealed."""
        return describe(self._compile())

    def _compile(self, also_at: Sequence[int] = (), sums_big_ms: bool = False) -> PolicyGraph:
        horizon = self._definition.horizon()
        return policy_graph_of(
            replace(horizon, problem=self._with_choices(horizon.problem)), also_at, sums_big_ms
        )

    def _comparison(
        self, decisions: Sequence[Any], options: Options, samples: int, of: Any, rows: Any
    ) -> tuple[Comparison, Indicators | None]:
        (graph, policies), indicators = self._with_policies(*decisions), self._indicators(of)
        is_controlled = of is None and all(each.costs_to_go and not each.tree for each in policies)
        subjects: list[Subject] = [
            (graph, PathPolicy(each, indicators, is_controlled)) for each in policies
        ]
        paths = self._history(graph, rows)
        return Comparison(subjects, samples, paths), None if of is None else indicators

    def _with_policies(self, *results: Any) -> tuple[PolicyGraph, list[MultistagePolicy]]:
        """Compile the program, and read each result's policy.

        A policy keeps its stages, also where a period's values have become certain since.
        """
        saved = [_policy_data(each) for each in results]
        epochs = [epoch for data in saved for epoch in epochs_of(data)]
        graph = self._compile(epochs)
        if not all(has_same_stages(graph, data) for data in saved):
            graph = self._compile(epochs, sums_big_ms=True)
        return graph, [policy_from(graph, data) for data in saved]

    def _history(self, graph: PolicyGraph, rows: Any) -> History | None:
        """Read `scenarios=` as paths. They may leave out chains' states and certain values."""
        if rows is None:
            return None
        data = self._as_history(graph.problem, rows)
        elements, constants = self._definition.random_elements(), graph.timing.constants
        errors = []
        for wanted in (
            np.ones(len(elements), bool),
            ~graph.is_label,
            ~graph.is_label & np.isnan(constants),
        ):
            places = [place for place in graph.problem.sampler.positional if wanted[place]]
            try:
                history = history_of(data, [elements[place] for place in places])
            except Error as error:
                errors.append(error)
                continue
            values = np.tile(constants, (len(history.values), 1))
            values[:, places] = history.values
            return replace(history, values=values)
        raise errors[1]


def _nested(risk: Any) -> RiskMeasure | None:
    """Return the risk measure, if it can be nested."""
    if risk is not None and not (isinstance(risk, RiskMeasure) and risk.with_many_stages):
        raise ModelError(
            "With many stages, risk must be pyscpb.NestedCVaR(level, share), "
            f"pyscpb.ChiSquared(radius) or None, not {risk!r}."
        )
    return risk


def _policy_data(result: Any) -> dict[str, Any]:
    if isinstance(result, str | os.PathLike):
        result = load_result(result)
    if not isinstance(result, Result):
        raise ModelError(
            f"With many stages, pass the result of solve() or the path of its JSON file, not a "
            f"{type(result).__name__}. Only these hold the policy."
        )
    return result.policy
