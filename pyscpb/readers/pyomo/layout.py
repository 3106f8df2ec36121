"""Which variables, rows, objectives and SOS sets belong to which stage."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.environ import Binary, ConcreteModel, ConstraintList, Var

from pyscpb.core.errors import ModelError, listed
from pyscpb.readers.pyomo.components import (
    Contents,
    OrderedSet,
    described,
    elements,
    excluding,
    is_variable,
    members,
    require_model,
    survey,
)
from pyscpb.readers.pyomo.expressions.reader import leaves
from pyscpb.reformulation.extremes import INFINITE

_NO_BOUND = 1e12  # the big-M of a member without a bound, until the rows shrink it
_LINK = "link=[(first.x, second.x)]"


@dataclass(frozen=True)
class WrittenSet:
    """An SOS set as binaries and rows.

    One of the `switches` is 1, and lets its run of neighbours differ from 0.
    """

    declared: OrderedSet
    model: Any  # it keeps the switches and the rows alive
    switches: list[Any]
    rows: list[tuple[str, Any]]


def written_out(declared: OrderedSet) -> WrittenSet:
    """Write an SOS set with a binary for each run of neighbours, and big-M rows."""
    model, level = ConcreteModel(), declared.level
    model.switch = Var(range(len(declared.members) - level + 1), within=Binary)
    model.rows = ConstraintList()
    switches = list(model.switch.values())
    rows = [(declared.name, model.rows.add(sum(switches) == 1))]
    for place, member in enumerate(declared.members):
        allowed = sum(switches[max(place - level + 1, 0) : place + 1])
        name = f"{declared.name} at {member.name}"
        if member.fixed:
            rows += [(name, model.rows.add(allowed >= 1))] if member.value else []
            continue
        if (upper := _limit(member.upper, 1)) is not None:
            rows.append((name, model.rows.add(member <= upper * allowed)))
        if (lower := _limit(member.lower, -1)) is not None:
            rows.append((name, model.rows.add(member >= lower * allowed)))
    return WrittenSet(declared, model, switches, rows)


def _limit(bound: Any, way: int) -> Any:
    """Return how far a member can go this way from 0, or None if it cannot."""
    if bound is None:
        return way * _NO_BOUND
    value: Any = bound if isinstance(bound, Real) else bound(exception=False)
    if value is not None and way * value >= INFINITE:
        return way * _NO_BOUND
    return None if value is bound and way * value <= 0 else bound


@dataclass(frozen=True)
class Layout:
    """What each stage holds, in Pyomo's own components.

    With `mixed`, the rows and the objective of `second` are those of both stages, and the compiler
    sorts them by the variables that they use.
    """

    first: Contents
    second: Contents
    models: dict[str, Any]  # by their role
    copies: list[tuple[Any, Any]] = field(default_factory=list)  # (variable, its linked copy)
    mixed: bool = False
    sets: tuple[list[WrittenSet], list[WrittenSet]] = field(default_factory=lambda: ([], []))
    stand_ins: list[tuple[Any, Any]] = field(default_factory=list)  # (Param, the variable for it)

    def write_out_sets(self) -> None:
        """Add the SOS sets' switches to the stages' variables, as the last ones."""
        early = set(map(id, self.first.variables))
        for stage, contents in enumerate((self.first, self.second)):
            for declared in contents.sets:
                if len(declared.members) > declared.level:
                    is_early = self.mixed and early.issuperset(map(id, declared.members))
                    self.sets[0 if is_early else stage].append(written_out(declared))
        for contents, sets in zip((self.first, self.second), self.sets, strict=True):
            contents.variables.extend(switch for each in sets for switch in each.switches)

    @property
    def sign(self) -> float:
        """Return 1 if the objective is minimised, and -1 if it is maximised."""
        objectives = self.first.objectives + self.second.objectives
        return 1.0 if objectives[0].is_minimizing() else -1.0

    def mentions_first(self, parts: Iterable[Any]) -> bool:
        """Tell whether any of these rows or objectives has a first-stage variable."""
        known = {*map(id, self.first.variables), *(id(copy) for _, copy in self.copies)}
        return any(id(leaf) in known for part in parts for leaf in leaves(part.expr))


def linked(first: Any, second: Any, link: list[Any]) -> Layout:
    """Return the layout of two models, where `link` pairs variables with their copies."""
    require_model(first, "The first stage")
    require_model(second, "The second stage")
    if first is second:
        raise ModelError(
            "Both stages are the same model. To split one model, call "
            "TwoStageProgram.from_model(model, first_stage=[...])."
        )
    ours, theirs = survey(first, without=second), survey(second, without=first)
    if _is_inside(second, first):
        # A model's References into its own second-stage block move nothing out of that block.
        for parts in (ours.variables, ours.referenced, ours.rows, ours.objectives):
            parts[:] = [part for part in parts if not _is_inside(part, second)]
        ours.sets[:] = [each for each in ours.sets if not _is_inside(each.owner, second)]
    _share_out(ours, theirs)
    if not ours.variables:
        raise ModelError("The first stage has no variables, so there is nothing to decide.")
    copies = _copies(link, ours, theirs)
    copied = {id(copy) for _, copy in copies}
    theirs.variables[:] = [each for each in theirs.variables if id(each) not in copied]
    layout = Layout(ours, theirs, {"first": first, "second": second}, copies)
    check_objectives(layout)
    _check_namesakes(layout)
    layout.write_out_sets()
    of_sets = [row for each in layout.sets[1] for _, row in each.rows]
    if not layout.mentions_first(theirs.rows + of_sets + theirs.objectives):
        raise ModelError(
            "Nothing ties the second stage to the first: none of its active rows, nor its "
            "objective, has a first-stage variable. Use the first model's variables in it, or pair "
            f"them with its own copies by {_LINK}. The first stage must be the first argument."
        )
    return layout


def split(model: Any, first_stage: list[Any]) -> Layout:
    """Return the layout of one model whose first-stage variables are listed."""
    require_model(model, "The model")
    contents = survey(model)
    adopt(contents, contents.referenced)
    known, chosen = set(map(id, contents.variables)), set()
    for entry in first_stage:
        for variable in listed_variables(entry):
            if id(variable) not in known:
                raise ModelError(
                    f"first_stage lists {variable.name}, which belongs to another model. "
                    "Take it from the model that is passed, not from a clone or an abstract model."
                )
            chosen.add(id(variable))
    if not chosen:
        raise ModelError("first_stage lists no variable. List those decided before the draw.")
    first = Contents([each for each in contents.variables if id(each) in chosen], contents.dormant)
    contents.variables[:] = [each for each in contents.variables if id(each) not in chosen]
    layout = Layout(first, contents, {"model": model}, mixed=True)
    check_objectives(layout)
    layout.write_out_sets()
    return layout


def as_list(argument: Any) -> list[Any]:
    """Return one component or several as a list. An indexed component counts as one."""
    if isinstance(argument, IndexedComponent_slice):
        return list(argument)
    single = hasattr(argument, "parent_block") or isinstance(argument, str)
    return [argument] if single or not isinstance(argument, Iterable) else list(argument)


def as_pairs(link: Any) -> list[Any]:
    """Return the argument `link`, which may be a dict or a single pair, as a list of pairs."""
    if link is None:
        return []
    pairs = list(link.items()) if isinstance(link, Mapping) else as_list(link)
    return [pairs] if len(pairs) == 2 and all(map(is_variable, pairs)) else pairs


def _share_out(first: Contents, second: Contents) -> None:
    """A variable that References make both models list is decided in the first stage."""
    owned = set(map(id, second.variables))
    first.variables.extend(each for each in first.referenced if id(each) in owned)
    adopt(first, excluding(first.referenced, second.variables))
    second.variables[:] = excluding(second.variables, first.variables)
    adopt(second, excluding(second.referenced, first.variables))


def adopt(contents: Contents, variables: list[Any]) -> None:
    """Add variables from outside the models. As in Pyomo's writers, they count if they are used."""
    contents.variables.extend(variables)
    contents.dormant.update(map(id, variables))


def _is_inside(part: Any, block: Any) -> bool:
    while part is not None and part is not block:
        part = part.parent_block()
    return part is block


def listed_variables(entry: Any, argument: str = "first_stage") -> list[Any]:
    """Return the variables that an entry of an argument stands for, also if it is a block."""
    if isinstance(entry, (IndexedComponent_slice, list, tuple)):
        return [variable for each in entry for variable in listed_variables(each, argument)]
    if is_variable(entry):
        return members(entry)
    if isinstance(entry, (Block, BlockData)):
        blocks = [survey(block) for block in members(entry)]
        return [variable for block in blocks for variable in block.variables + block.referenced]
    raise ModelError(
        f"{argument} lists {described(entry)}. It takes variables, their elements and blocks, "
        "such as [model.x]."
    )


def _copies(link: list[Any], first: Contents, second: Contents) -> list[tuple[Any, Any]]:
    ours, theirs = set(map(id, first.variables)), set(map(id, second.variables))
    copies: dict[int, tuple[Any, Any]] = {}
    for pair in link:
        for variable, copy in paired(pair):
            if id(variable) not in ours or id(copy) not in theirs:
                raise ModelError(
                    f"link pairs {variable.name} with {copy.name}. Each pair must be a variable of "
                    f"the first model, then its copy in the second: {_LINK}."
                )
            earlier, _ = copies.setdefault(id(copy), (variable, copy))
            if earlier is not variable:
                raise ModelError(
                    f"link pairs the second stage's {copy.name} with both {earlier.name} and "
                    f"{variable.name}. Keep one of the two pairs."
                )
    return list(copies.values())


def paired(pair: Any) -> list[tuple[Any, Any]]:
    """Return a pair of `link` element by element."""
    if not (isinstance(pair, (tuple, list)) and len(pair) == 2 and all(map(is_variable, pair))):
        parts = pair if isinstance(pair, (tuple, list)) else [pair]
        raise ModelError(
            f"link holds ({listed([described(part) for part in parts])}), which is not a pair of "
            f"variables. Write {_LINK}."
        )
    variable, copy = pair
    if not variable.is_indexed() and not copy.is_indexed():
        return [(variable, copy)]
    ours, theirs = (dict(v.items()) if v.is_indexed() else {None: v} for v in pair)
    if ours.keys() != theirs.keys():
        odd = sorted(repr(index) for index in ours.keys() ^ theirs.keys() if index is not None)
        raise ModelError(
            f"link pairs {variable.name} with {copy.name}, but only one of them has the indices "
            f"{listed(odd)}. Give both the same index set, or link single elements."
        )
    return [(ours[index], theirs[index]) for index in ours]


def check_one_objective(contents: Contents) -> None:
    if len(contents.objectives) > 1:
        names = listed([objective.name for objective in contents.objectives])
        raise ModelError(
            f"One model has several active objectives: {names}. Add them up in one "
            "Objective, or deactivate all but one."
        )


def check_objectives(layout: Layout) -> None:
    """Refuse a layout with no objective, with several in one model, or with opposite senses."""
    for contents in (layout.first, layout.second):
        check_one_objective(contents)
    objectives = layout.first.objectives + layout.second.objectives
    if not objectives:
        raise ModelError("There is no active objective. Add a pyo.Objective.")
    first, second = objectives[0], objectives[-1]
    if first.is_minimizing() != second.is_minimizing():
        senses = ("minimize", "maximize") if first.is_minimizing() else ("maximize", "minimize")
        raise ModelError(
            f"The first stage's objective {first.name} has the sense {senses[0]}, and the second "
            f"stage's {second.name} has the sense {senses[1]}. Give both the same sense: negate "
            f"one, as in pyo.Objective(expr=-(...), sense=pyo.{senses[0]}) for {second.name}."
        )


def _check_namesakes(layout: Layout) -> None:
    """Refuse unlinked variables of one name: such a copy would break nonanticipativity."""

    def names(role: str, contents: Contents, components: set[str] | None = None) -> list[str]:
        model = layout.models[role]
        start = 0 if model.parent_block() is None else len(model.name) + 1
        variables = [
            variable
            for variable in contents.variables
            if id(variable) not in contents.dormant
            and (components is None or variable.parent_component().local_name in components)
        ]
        return [element.name[start:] for element in elements(variables)]

    components = {variable.parent_component().local_name for variable in layout.first.variables}
    theirs = names("second", layout.second, components)
    ours = set(names("first", layout.first)) if theirs else set()
    if namesakes := [name for name in theirs if name in ours]:
        raise ModelError(
            f"Both models have a variable called {listed(namesakes)}, and the two are not linked. "
            f"If they are one decision, pass link=[(first.{namesakes[0]}, second.{namesakes[0]})], "
            "or pair the whole indexed variables. If they are not, rename one."
        )
