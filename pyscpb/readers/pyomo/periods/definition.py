"""A multistage program as the user wrote it: Pyomo models, their periods and distributions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pyomo.core import ConcreteModel, Param

from pyscpb.core.arrays import indices
from pyscpb.core.errors import Error, ModelError, listed
from pyscpb.core.stage.labels import Caption, Element
from pyscpb.readers.pyomo import layout
from pyscpb.readers.pyomo.compiler import Compiled, Compiler
from pyscpb.readers.pyomo.components import elements
from pyscpb.readers.pyomo.definition import Definition
from pyscpb.readers.pyomo.periods.doubts import refuse_doubts
from pyscpb.readers.pyomo.periods.initial_states import Pair, initial_states, paired, with_stand_ins
from pyscpb.readers.pyomo.periods.placement import Placement
from pyscpb.readers.pyomo.periods.timelines import Timeline
from pyscpb.readers.pyomo.periods.usage import NO_PERIOD
from pyscpb.readers.pyomo.randomness import Declaration, check_entry, groups_of
from pyscpb.readers.pyomo.snapshot import Snapshot, snapshot_of
from pyscpb.reformulation.problem import AT_FIRST_USE, Horizon
from pyscpb.uncertainty.autoregressive import Autoregressive
from pyscpb.uncertainty.by_period import sources_by_period
from pyscpb.uncertainty.markov_chain import MarkovChain, chain_over
from pyscpb.uncertainty.time_series import TimeSeries


class HorizonDefinition(Definition):
    """The source of a multistage program that is written in Pyomo.

    It compiles the whole model as a second stage, and adds what is decided and revealed when.
    """

    def __init__(self, arrange: Callable[[], Timeline]) -> None:
        self._timeline, self._lay_out = arrange(), arrange
        self._initial: list[Pair] = []
        self._discount: float | None = None
        self._start(self._rearranged)
        self._labels: dict[int, tuple[Any, int]] = {}  # by id, the chains' own models and periods

    def add_random(self, target: Any, distribution: Any, replace: bool = False) -> None:
        """Declare a distribution. A Markov chain that it replaces loses its state parameters."""
        earlier = self._declarations
        super().add_random(target, distribution, replace)
        try:
            self._refuse_time_series(self._declarations)
        except Error:
            self._declarations = earlier
            raise
        self._declarations = [
            declared
            for declared in self._declarations
            if not self._labels.keys() >= set(map(id, declared.parameters))
        ]

    def add_initial_state(self, parameter: Any, variable: Any) -> None:
        """Declare a Param to be a variable's value before the first period."""
        self._rearranged()
        new = paired(self._timeline, parameter, variable)
        taken = {id(each) for each, _ in new}
        self._initial = [pair for pair in self._initial if id(pair[0]) not in taken] + new

    def repeat(self, discount: float) -> None:
        self._discount = discount

    def snapshot(self) -> Snapshot:
        return snapshot_of(self._timeline.layout.models.values())

    def horizon(self) -> Horizon:
        """Compile the model, with each variable's decision epoch and each random value's period."""
        parameters = [each for declared in self._declarations for each in declared.parameters]
        if both := [each.name for each, _ in self._initial if id(each) in set(map(id, parameters))]:
            raise ModelError(
                f"{listed(both)} is both random and an initial state. Add a random Param to it in "
                "the first period's row."
            )
        problem, timeline = self.compile(), self._timeline
        variables = self._last().variables
        revealed = [self._period_of(each) for each in parameters]
        untimed: list[int] = []
        openings: list[int] = []
        if timeline.time is None:
            periods = [timeline.stages.get(id(each), NO_PERIOD) for each in variables]
            _require_stages(variables[: len(problem.second_labels.own)], periods)
        else:
            found = Placement(
                timeline.time, timeline.keywords, problem, variables, parameters, revealed
            )
            periods = found.periods[: len(variables)].tolist()
            untimed, openings = found.untimed, found.openings
            if parameters:  # without them, every reading gives the same answer
                refuse_doubts(found)
            if max(periods, default=NO_PERIOD) == NO_PERIOD:
                raise ModelError(
                    "No variable is indexed by the set that time= names, nor by a block's index in "
                    "it. Pass the very set that indexes them, or list them in by_period=."
                )
        epochs = {
            id(each): 0 if period == NO_PERIOD else 2 * period + (id(each) not in timeline.before)
            for each, period in zip(variables, periods, strict=True)
        }
        for written in timeline.layout.sets[1]:
            latest = max(epochs.get(id(member), 0) for member in written.declared.members)
            epochs.update(dict.fromkeys(map(id, written.switches), latest))
        return Horizon(
            problem,
            timeline.periods,
            indices([epochs[id(each)] for each in variables]),
            indices([AT_FIRST_USE if period is None else period for period in revealed]),
            tuple(dict.fromkeys(problem.second_labels.variables[k].component for k in untimed)),
            tuple(openings),
            initial_states(timeline, self._initial, variables),
            self._discount,
        )

    def load_decision(self, decision: Mapping[str, float]) -> None:
        """Put values, by name, into the Pyomo variables that are not fixed."""
        for part, name in self._last().names.values():
            if name in decision and part.is_variable_type() and not part.fixed:
                part.set_value(decision[name], skip_validation=True)

    def captions(self, targets: list[Any]) -> dict[str, Caption]:
        return super().captions([*self._last().variables, *targets])

    def _rearranged(self) -> layout.Layout:
        self._timeline = with_stand_ins(self._lay_out(), self._initial)
        return self._timeline.layout

    def _run(self, compiler: Compiler) -> Compiled:
        """Compile. A process may have values that enter nowhere, and only foretell others."""
        compiled, entering = compiler.run(must_be_tied=False), compiler.entering()
        start = 0
        for declared in self._declarations:
            places = range(start, start := start + len(declared.parameters))
            is_process = isinstance(declared.distribution, MarkovChain | Autoregressive)
            if is_process and not entering.isdisjoint(places):
                entering.update(places)
        check_entry(list(map(_by_component, self._declarations)), entering)
        if self._timeline.time is None:  # a value is revealed where it, or a copy, is first used
            first_use = compiled.copies.first_uses(self._timeline.period_of_parameter)
            self._timeline = replace(self._timeline, period_of_parameter=first_use)
        return compiled

    def _period_of(self, parameter: Any) -> int | None:
        if id(parameter) in self._labels:
            return self._labels[id(parameter)][1]
        return self._timeline.period_of_parameter(parameter)

    def _declared(self, targets: list[Any], distribution: Any) -> Declaration:
        """A distribution that fits one period's elements, and not all, is drawn anew in each."""
        self._rearranged()
        by_period: dict[Any, list[Any]] = defaultdict(list)
        for group in groups_of(targets):
            for each in group:
                by_period[self._period_of(each)].append(each)
        if isinstance(distribution, MarkovChain | Autoregressive):
            return self._process(targets, distribution, by_period)
        try:
            return Declaration.of(targets, distribution)
        except Error as for_all:
            if None in by_period and self._timeline.time and len(by_period[None]) > 1:
                name = by_period[None][0].parent_component().name
                raise type(for_all)(
                    f"{for_all} If {name} is to be drawn anew in each period, index it by "
                    f"{self._timeline.time.name}, or list it in by_period=."
                ) from None
            if None in by_period or (len(by_period) < 2 and not isinstance(distribution, Mapping)):
                raise
            by_label: dict[Any, list[Any]] = defaultdict(list)
            for period, group in by_period.items():
                for each in group:  # a label outside the horizon has a draw of its own
                    part = self._timeline.time_part(each)
                    by_label[part.label if part else self._timeline.periods[period]].append(each)
            named = {label: self._without_time(group) for label, group in by_label.items()}
            sources = sources_by_period(distribution, named, for_all)
        parameters = [each for group in by_label.values() for each in group]
        return Declaration(parameters, distribution, [[each] for each in parameters], sources)

    def _without_time(self, parameters: list[Any]) -> list[Element]:
        """Return one period's elements, with the period left out of their names and indices."""
        parts = map(self._timeline.time_part, parameters)
        return [
            each.without_part(None if part is None else part.position)
            for each, part in zip(elements(parameters), parts, strict=True)
        ]

    def _process(
        self,
        targets: list[Any],
        process: MarkovChain | Autoregressive,
        by_period: dict[Any, list[Any]],
    ) -> Declaration:
        who, kind = listed([target.name for target in targets]), type(process).__name__
        if None in by_period:
            raise ModelError(
                f"This {kind} moves once in each period, and {by_period[None][0].name} has none. "
                "Index it by the set that time= names, list it in by_period=, or use it in one "
                "stage's model."
            )
        if len(by_period) == 1 < len(self._timeline.periods):
            raise ModelError(
                f"This {kind} covers only {who}, of one period, so its dependence over time would "
                "be lost. Give one process to the elements of all its periods. What differs by "
                "period goes into a dict by period."
            )
        if len({len(group) for group in by_period.values()}) > 1:
            raise ModelError(f"This {kind} needs as many elements of {who} in every period.")
        periods = sorted(by_period)
        names = [self._timeline.periods[period] for period in periods]
        series = self._without_time(by_period[periods[0]])
        if isinstance(process, Autoregressive):
            parameters = [each for period in periods for each in by_period[period]]
            groups = [[each] for each in parameters]
            return Declaration(parameters, process, groups, [process.over(names, series)])
        source = chain_over(process, names, series, who, self._discount is not None)
        owner, states = ConcreteModel(), Param(names, mutable=True)
        owner.add_component(
            f"{by_period[periods[0]][0].parent_component().local_name}_state", states
        )
        parameters = []
        for period, name in zip(periods, names, strict=True):
            self._labels[id(states[name])] = owner, period
            parameters += [*by_period[period], states[name]]
        return Declaration(parameters, process, [[each] for each in parameters], [source])

    def _refuse_time_series(self, declarations: list[Declaration]) -> None:
        """Refuse a time series that stands for independent draws in several periods."""
        served: dict[int, int | None] = {}
        for declared in declarations:
            start, parameters = 0, declared.parameters
            for source in declared.sources:
                first, start = parameters[start], start + source.size
                if isinstance(source, TimeSeries):
                    period = self._period_of(first)
                    if served.setdefault(source.checksum, period) != period:
                        raise source.refusal(first.parent_component().name)


def _require_stages(variables: list[Any], periods: list[int]) -> None:
    pairs = zip(variables, periods, strict=False)
    if names := [each.name for each, period in pairs if period == NO_PERIOD and not each.fixed]:
        raise ModelError(f"stages gives no stage to {listed(names)}. List every variable.")


def _by_component(declared: Declaration) -> Declaration:
    """Elements that are listed one by one count as their Param, of which some may enter nowhere."""
    first = declared.targets[0]
    if len(declared.targets) == 1 or any(target.is_indexed() for target in declared.targets):
        return declared
    return replace(declared, targets=[first.parent_component()], groups=[declared.parameters])
