"""`MultistageProgram`: a program of many stages, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pyscpb.api.analysis import policy_questions
from pyscpb.api.analysis.cost_to_go import FutureCost, Valuation
from pyscpb.api.analysis.decisions import Operator, warn_of_bounds
from pyscpb.api.analysis.evaluation import Subject
from pyscpb.api.analysis.information import ValueOfInformation
from pyscpb.api.analysis.policy_description import describe
from pyscpb.api.analysis.policy_information import value_of_information
from pyscpb.api.program import Comparison, ModelSource, Program
from pyscpb.api.validation.cross_validation import cross_validated
from pyscpb.api.validation.ensembles import on_held_out_paths
from pyscpb.api.validation.procedures import MultistageProcedure
from pyscpb.core.checks import integer, one_of, within
from pyscpb.core.errors import Error, ModelError
from pyscpb.core.files import PathLike
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.labels import Element
from pyscpb.core.tuning import Solver
from pyscpb.multistage.evaluation import SOLVER_ADVICE, PathPolicy
from pyscpb.multistage.graph.building import policy_graph_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.solve import solve
from pyscpb.multistage.storage.policy import epochs_of, has_same_stages, policy_from
from pyscpb.readers.inputs import (
    Values,
    as_targets,
    columns_of,
    observed_values,
    scenario_of,
    state_of,
)
from pyscpb.reformulation.problem import Horizon
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.reformulation.risk.stored import nested_risk_from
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

    from pyscpb.readers.pyomo.periods.definition import HorizonDefinition

_LEAST_DISCOUNT, _MOST_DISCOUNT = 1e-6, 0.9999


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

    _operator: tuple[object, Operator] | None = None  # with all that it was made of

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

    def initial_state(self, parameter: Any, variable: Any) -> None:
        """Declare a mutable `Param` to be a variable's value before the first period.

        Their elements are matched by their indices without the time. A policy then holds for any
        value of it in the variable's range, and the objective and the gap are at its current one.
        """
        self._pyomo("initial_state").add_initial_state(parameter, variable)
        self._operator = None

    def repeat(self, discount: float) -> None:
        """Let the horizon begin again after its last period, for ever, from its closing states.

        Each repetition costs `discount` times the one before. Every state needs an `initial_state`.
        """
        hint = " It is the factor for one whole pass, such as 0.9."
        self._pyomo("repeat").repeat(
            within("discount", discount, _LEAST_DISCOUNT, _MOST_DISCOUNT, hint)
        )
        self._operator = None

    def random(self, target: Any, distribution: Any, *, replace: bool = False) -> None:
        super().random(target, distribution, replace=replace)
        self._operator = None

    random.__doc__ = Program.random.__doc__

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
        start: Result | PathLike | None = None,
    ) -> Result:
        """Find a policy, and bound its gap under the true distributions.

        `method` is "extensive" for the whole tree, "sddp", or "auto", which goes by the size. The
        other arguments are those of `TwoStageProgram.solve`. `max_samples` caps the stage solves of
        the training, and `indicators` also get fan charts. The result's `decision` holds what is
        decided before any random value, which is loaded into the Pyomo variables. `regularize` is
        refused. `start` is an earlier result or its file, from whose policy the training begins
        after numbers or distributions have changed.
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
        guide = None if start is None else _guide(graph, _result_of(start), gap)
        result = replace(solve(graph, method, options, chosen, guide), captions=captions)
        cross_validate &= not graph.is_cyclic
        if cross_validate and held_out_paths(graph.sampler):
            result = on_held_out_paths(graph, result, replace(options, risk=None))
        elif cross_validate and options.risk is None:
            result = cross_validated(MultistageProcedure(graph), result, options)
        self._definition.load_decision(result.decision)
        return result

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def decide(
        self,
        result: Result | PathLike,
        observed: Values | str | None = None,
        state: Values | None = None,
    ) -> dict[str, float]:
        """Return by name every variable that the values seen so far determine.

        `result` is what `solve` returned, or the path of its JSON file. `observed` maps the names
        of random parameters to their values, from the first period on. After `from_scenarios`, it
        may be the name of a scenario. `state` has metered values of variables. The decisions then
        go on from those, and need only the earlier values that they use.
        """
        operator = self._operating(result)
        graph, names_of = operator.graph, self._definition.names_of
        read = scenario_of if isinstance(observed, str) else observed_values
        given: Any = {} if observed is None else observed
        metered, _ = state_of(graph.problem, {} if state is None else state, names_of)
        warn_of_bounds(graph, metered)
        return operator.decide(read(graph.problem, given, names_of), metered)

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
        cycles: int = 1,
    ) -> DataFrame:
        """Simulate a policy, and return a DataFrame with a row for each `path` and `stage`.

        `stage` holds the period's label. The table has the random values, the period's part of the
        `objective` and the `variables`, by default all. They may be Expressions too, and
        constraints for their duals. Their columns are named without the time index. If the
        horizon repeats, each path has so many `cycles`, and each row of `scenarios` is one of them.
        """
        graph, (policy,) = self._with_policies(result)
        chosen = self._columns(graph.problem, variables)
        samples, seed = integer("samples", samples), integer("seed", seed, least=0)
        history = self._history(graph, scenarios)
        if (cycles := integer("cycles", cycles)) > 1 and not graph.is_cyclic:
            raise ModelError(
                "cycles counts the passes of a horizon that repeats. Call repeat() first."
            )
        return policy_questions.simulate(graph, policy, samples, seed, chosen, history, cycles)

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def cost_to_go(
        self, result: Result | PathLike, period: Hashable, state: Values | None = None
    ) -> FutureCost:
        """Return the expected objective after the period with this label, and its slopes.

        `state` holds variables that the period hands on, and any of its random values, by name.
        What it leaves out is at its simulated mean.
        """
        graph, valuation = self._valuation(result)
        given = state_of(
            graph.problem, {} if state is None else state, self._definition.names_of, True
        )
        warn_of_bounds(graph, given[0])
        return valuation.at(period, *given)

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def cost_to_go_table(
        self, result: Result | PathLike, variable: Any, levels: Any = 11
    ) -> DataFrame:
        """Return the cost to go's `slope` and `value`, by `variable`, `period` and `level`.

        `levels` is their number, between the variable's bounds, or a list of them. The other states
        are at their simulated means.
        """
        graph, valuation = self._valuation(result)
        return valuation.table(self._variable_columns(variable, graph), levels)

    @leaving_highs_free()
    @solver_errors(lambda: SOLVER_ADVICE)
    def value_of_information(
        self,
        samples: int = 1000,
        seed: int = 0,
        *,
        gap: float = 0.01,
        confidence: float = 0.95,
        workers: int | None = None,
        executor: Executor | None = None,
        result: Result | PathLike | None = None,
        scenarios: Any = None,
    ) -> ValueOfInformation:
        """Estimate what the policy gains over planning anew, and what hindsight would gain over it.

        The program is solved to `gap`, unless there is a `result`. The paths are drawn, or are
        those of `scenarios`. The result's report shows the comparison from then on.
        """
        options = Options(confidence=confidence, seed=seed, workers=workers, executor=executor)
        if result is None:
            result = self.solve(
                gap=gap, confidence=confidence, seed=seed, workers=workers, executor=executor
            )
        graph, (policy,) = self._with_policies(result := _result_of(result))
        return value_of_information(
            graph, policy, result, options, samples, self._history(graph, scenarios)
        )

    @leaving_highs_free()
    def describe(self) -> str:
        """Describe the stages, the states between them, and when each random value is revealed."""
        return describe(self._compile())

    def _compile(self, also_at: Sequence[int] = (), sums_big_ms: bool = False) -> PolicyGraph:
        horizon = self._definition.horizon()
        return policy_graph_of(
            replace(horizon, problem=self._with_choices(horizon.problem)), also_at, sums_big_ms
        )

    def _variable_columns(self, variable: Any, graph: PolicyGraph | None = None) -> list[int]:
        problem = (graph or self._definition.horizon()).problem
        return columns_of(problem, variable, self._definition.names_of)

    def _pyomo(self, call: str) -> HorizonDefinition:
        from pyscpb.readers.pyomo.periods.definition import HorizonDefinition

        if not isinstance(self._definition, HorizonDefinition):
            raise ModelError(
                f"{call}() needs a program of Pyomo models, not of scenarios or SMPS files."
            )
        return self._definition

    def _operating(self, result: Result | PathLike) -> Operator:
        """Return the operator of a policy. The last one serves while nothing has changed."""
        policy: object = result.policy if isinstance(result, Result) else None
        if isinstance(result, str | os.PathLike):
            with suppress(OSError, ValueError):  # the reading names the fault
                status = os.stat(result)
                policy = status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
        snapshot: object = getattr(self._definition, "snapshot", list)()
        inputs = policy, self.sampling, self.solver, self._tuning, snapshot
        if self._operator is None or policy is None or self._operator[0] != inputs:
            graph, (found,) = self._with_policies(result)
            self._operator = inputs, Operator(graph, found)
        return self._operator[1]

    def _valuation(self, result: Result | PathLike) -> tuple[PolicyGraph, Valuation]:
        operator, risk = self._operating(result), _result_of(result).settings.get("nested_risk")
        return operator.graph, Valuation(operator.graph, operator.policy, nested_risk_from(risk))

    def _comparison(
        self, decisions: Sequence[Any], options: Options, samples: int, of: Any, rows: Any
    ) -> tuple[Comparison, Indicators | None]:
        (graph, policies), indicators = self._with_policies(*decisions), self._indicators(of)
        is_controlled = of is None and all(each.costs_to_go and not each.tree for each in policies)
        subjects: list[Subject] = [
            (graph, PathPolicy(each, indicators, is_controlled)) for each in policies
        ]
        if rows is not None and graph.is_cyclic:
            raise ModelError(
                "The horizon repeats for ever, and given scenarios end. Follow them by "
                "simulate(result, scenarios=..., cycles=...), and add up its objective."
            )
        paths = self._history(graph, rows)
        return Comparison(subjects, samples, paths), None if of is None else indicators

    def _with_policies(self, *results: Any) -> tuple[PolicyGraph, list[MultistagePolicy]]:
        """Compile the program, and read each result's policy.

        A policy keeps its stages, also where a period's values have become certain since.
        """
        saved = [_result_of(each).policy for each in results]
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


def _guide(graph: PolicyGraph, earlier: Result, gap: float | None) -> MultistagePolicy:
    """Return the policy to begin from. A much wider gap does not need its samples' sizes."""
    policy = policy_from(graph, earlier.policy, as_guide=True)
    is_wider = gap is not None and earlier.gap is not None and gap > 3 * earlier.gap
    return replace(policy, fineness=1, planes=0) if is_wider else policy


def _nested(risk: Any) -> RiskMeasure | None:
    """Return the risk measure, if it can be nested."""
    if risk is not None and not (isinstance(risk, RiskMeasure) and risk.with_many_stages):
        raise ModelError(
            "With many stages, risk must be pyscpb.NestedCVaR(level, share), "
            f"pyscpb.ChiSquared(radius) or None, not {risk!r}."
        )
    return risk


def _result_of(result: Any) -> Result:
    if isinstance(result, str | os.PathLike):
        result = load_result(result)
    if not isinstance(result, Result):
        raise ModelError(
            f"With many stages, pass the result of solve() or the path of its JSON file, not a "
            f"{type(result).__name__}. Only these hold the policy."
        )
    return result
