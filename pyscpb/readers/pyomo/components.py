"""What a Pyomo block holds, and what its parts are called."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.base.var import VarData
from pyomo.environ import Constraint, Objective, Param, SOSConstraint, Suffix, Var

from pyscpb.core.errors import ModelError
from pyscpb.core.stage.labels import Element

# Components that add no condition of their own to a model.
_PASSIVE = frozenset(
    {"Param", "Set", "RangeSet", "SetOf", "ContinuousSet", "Expression", "Suffix", "Port"}
    | {"BuildAction", "BuildCheck", "ExternalFunction", "BooleanVar", "Block"}
)
_GDP = "Apply one of Pyomo's transformations first, such as gdp.bigm or gdp.hull."
_CURES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply Pyomo's core.logical_to_linear transformation first.",
    "Arc": "Apply Pyomo's network.expand_arcs transformation first.",
    "DerivativeVar": "Discretise the model first.",
}


@dataclass(frozen=True)
class OrderedSet:
    """An SOS set as `owner` declares it: only `level` neighbours among `members` may be nonzero."""

    name: str
    owner: Any
    level: int
    members: list[Any]


@dataclass(frozen=True)
class Contents:
    """A block's variables, and its active rows and objectives, in the order of declaration.

    `dormant` variables, such as those of deactivated blocks, count only if a row or an objective
    uses them. `referenced` holds the variables from elsewhere that its active References list.
    """

    variables: list[Any] = field(default_factory=list)
    dormant: set[int] = field(default_factory=set)  # by id
    rows: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    referenced: list[Any] = field(default_factory=list)
    sets: list[OrderedSet] = field(default_factory=list)


def members(component: Any) -> list[Any]:
    """Return the elements of an indexed component, or the single element itself."""
    if not component.is_indexed():
        return [component]
    return list(component.values(SortComponents.ORDERED_INDICES))


def is_variable(component: Any) -> bool:
    return isinstance(component, (Var, VarData))


def require_model(model: Any, role: str) -> None:
    """Refuse anything but a concrete Pyomo model or block. `role` names it in the message."""
    if not isinstance(model, BlockData):
        raise ModelError(
            f"{role} must be a Pyomo ConcreteModel or one of its blocks, not {described(model)}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"{role} is abstract. Pass model.create_instance(data) instead.")


def described(thing: Any) -> str:
    """Describe an argument of the wrong kind for a message, as in `the Param demand`."""
    if hasattr(thing, "ctype") and hasattr(thing, "parent_block"):
        return f"the {thing.ctype.__name__} {thing.name}"
    return repr(thing) if isinstance(thing, (str, int, float)) else f"a {type(thing).__name__}"


def survey(model: Any, without: Any = None) -> Contents:
    """List what a model holds outside the block `without`, and refuse unsupported components."""
    found = Contents()
    for component, active in _components(model, without):
        if component.ctype is Var:
            if not component.is_reference():
                variables = members(component)
                found.variables.extend(variables)
                found.dormant.update(() if active else map(id, variables))
            elif active:
                found.referenced.extend(members(component))
        elif active and component.ctype is Suffix:
            found.sets.extend(_sets_by_suffix(component))
        elif active and isinstance(component, MatrixConstraint):
            if component.active:
                raise _unsupported(component, "MatrixConstraint")
        elif active and component.ctype.__name__ not in _PASSIVE:
            live = [each for each in members(component) if getattr(each, "active", True)]
            if component.ctype is Constraint:
                found.rows.extend(live if len(component) else ())
            elif component.ctype is Objective:
                found.objectives.extend(live if len(component) else ())
            elif component.ctype is SOSConstraint:
                found.sets.extend(
                    _ordered(each.name, each, each.level, list(each.get_items()))
                    for each in live
                    if len(component)
                )
            elif live and component.ctype is not IndexedComponent:  # a Reference of mixed kinds
                raise _unsupported(component, component.ctype.__name__)
    # A Reference lists a row or a variable a second time.
    rows, objectives = _once(found.rows), _once(found.objectives)
    referenced = excluding(_once(found.referenced), found.variables)
    return Contents(found.variables, found.dormant, rows, objectives, referenced, found.sets)


def excluding(parts: list[Any], others: Iterable[Any]) -> list[Any]:
    """Return the parts that are not among the others, by id: Pyomo's `==` builds an expression."""
    unwanted = set(map(id, others)) if parts else set()
    return [part for part in parts if id(part) not in unwanted]


def elements(parts: Iterable[Any]) -> list[Element]:
    """Return the name and index of each variable, parameter or row, with its blocks' indices."""
    result, owner = [], None
    name, path, outer = "", "", ()  # type: str, str, tuple[Hashable, ...]
    sets: tuple[str, ...] = ()
    for part in parts:
        if part.parent_component() is not owner:
            owner = part.parent_component()
            name, (path, outer) = owner.name, _path(owner)
            sets = set_names(owner) if owner.ctype is Param else ()
        if part is owner:
            result.append(Element(name, path, outer, sets))
        else:
            index = part.index()
            result.append(Element(name + index_repr(index), path, outer + as_tuple(index), sets))
    return result


def set_names(component: Any) -> tuple[str, ...]:
    """Return a name for each part of the index, its blocks' too. It is empty for a nameless set."""
    own = _factor_names(component.index_set()) if component.is_indexed() else []
    block = component.parent_block()
    is_top = block is None or block.parent_block() is None
    return (*(() if is_top else set_names(block.parent_component())), *own)


def _factor_names(product: Any) -> list[str]:
    factors = product.subsets(expand_all_set_operators=False)
    return [name for factor in factors for name in _names_in(factor)]


def _names_in(members: Any) -> list[str]:
    # Pyomo calls a set that has no name by its class, and its own sets belong to no block.
    is_named = members.parent_block() is not None and members.local_name != type(members).__name__
    name = members.local_name if is_named else ""
    if not isinstance(width := members.dimen, int) or width == 1:
        return [name]
    domain = members.domain
    if domain is not members and domain.dimen == width:
        inner = _factor_names(domain)
        if all(inner):
            return inner
    return [name and f"{name}_{place + 1}" for place in range(width)]


def _unsupported(component: Any, kind: str) -> ModelError:
    cure = _CURES.get(kind, "Write it as ordinary constraints, or deactivate it.")
    return ModelError(f"{component.name} is of the kind {kind}, which is not supported. {cure}")


def _ordered(name: str, owner: Any, level: int, weighted: list[tuple[Any, float]]) -> OrderedSet:
    members = [variable for variable, _ in sorted(weighted, key=lambda pair: pair[1])]
    return OrderedSet(name, owner, int(level), members)


def _sets_by_suffix(suffix: Any) -> list[OrderedSet]:
    """Variables that share a `sosno` are an SOS1 set if it is positive, and SOS2 if it is negative.

    The suffix `ref` gives their order. That is how AMPL's solvers read what Pyomo writes.
    """
    if suffix.local_name != "sosno" or not suffix.export_enabled():
        return []
    order, groups = suffix.parent_block().component("ref"), defaultdict(list)
    for component, number in suffix.items():
        for variable in members(component) if number else ():
            weight = order.get(variable) if isinstance(order, Suffix) else None
            if weight is None and number < 0:
                raise ModelError(
                    f"The suffix {suffix.name} puts {variable.name} in an SOS2 set, but no suffix "
                    "called ref beside it gives its place there."
                )
            groups[number].append((variable, weight or 0))
    return [
        _ordered(f"{suffix.name} {number}", suffix, 1 if number > 0 else 2, weighted)
        for number, weighted in groups.items()
    ]


def _components(model: Any, without: Any) -> Iterator[tuple[Any, bool]]:
    """Every component at any depth, and whether Pyomo's writers see it.

    References can give a block several paths from the model. One that is active throughout counts.
    """
    active = set(map(id, _blocks(model, without, only_active=True)))
    for block in _blocks(model, without, only_active=False):
        for component in block.component_objects(descend_into=False):
            yield component, id(block) in active and component.active


def _blocks(model: Any, without: Any, only_active: bool) -> Iterator[Any]:
    """The model and the blocks in it, depth first and once each."""
    pending, seen = [model], {id(without)}
    while pending:
        block = pending.pop()
        if id(block) in seen:
            continue
        seen.add(id(block))
        yield block
        inner = [
            each
            for component in block.component_objects(descend_into=False)
            if issubclass(getattr(component, "_ComponentDataClass", object), BlockData)
            for each in members(component)
            if not only_active or (component.active and each.active)
        ]
        pending += reversed(inner)


def _path(component: Any) -> tuple[str, tuple[Hashable, ...]]:
    names, index, block = [component.local_name], (), component.parent_block()  # type: Any, Any, Any
    while block is not None and block.parent_block() is not None:
        owner = block.parent_component()
        names.insert(0, owner.local_name)
        index = (() if owner is block else as_tuple(block.index())) + index
        block = block.parent_block()
    return ".".join(names), index


def as_tuple(index: Hashable) -> tuple[Hashable, ...]:
    return index if isinstance(index, tuple) else (index,)


def _once(parts: list[Any]) -> list[Any]:
    return list({id(part): part for part in parts}.values())
