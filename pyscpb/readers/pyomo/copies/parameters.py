"""The Params that were initialised from a random Param, of which Pyomo copied only the number.

With `peak = Param(mutable=True, initialize=1.2 * demand)`, Pyomo stores 120 and keeps the
initialiser. If that still gives the stored number, `peak` is read as `1.2 * demand`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from types import FunctionType
from typing import Any

from pyomo.core.base.component import ComponentData
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.initializer import ConstantInitializer
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.environ import Param

from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.copies.initializers import (
    Reach,
    default_of,
    is_mutable_param,
    outer_variables,
    reached_from,
)
from pyscpb.readers.pyomo.expressions.reader import leaves

# An initialiser that is evaluated again repeats its number but for the order of its sums.
_SAME = 1e-12


@dataclass(frozen=True, slots=True)
class _Origin:
    """The expression from which an element of a Param may have got its value."""

    param: Any
    index: Any
    initializer: Any
    expression: Any
    leaves: list[Any]

    @property
    def element(self) -> Any:
        """Of an immutable indexed Param, this is the number."""
        return self.param._data[self.index]


class Copies:
    """Finds the Params that were initialised from the random ones, `drawn`, and so follow them.

    `expressions` holds, by id, what each mutable copy stands for. A copy whose tie is in doubt has
    a ModelError there, for whoever reads it to raise.
    """

    def __init__(self, params: list[Any], drawn: list[Any], reach: Reach) -> None:
        self.expressions: dict[int, Any] = {}
        self._drawn = {id(each): each for each in drawn}
        self._elements: dict[int, Any] = {}
        with reach.generators_kept():
            suspects = [param for param in params if reach.may_be_random(param)]
            origins = [origin for param in suspects for origin in self._origins(param)]
            origins = [each for each in self._tied(origins) if not self._is_overwritten(each)]
        origins = self._tied(origins)  # a number that was overwritten breaks a chain
        self._elements = {id(each.element): each.element for each in origins if each.param.mutable}
        rebound = _rebound_variables(origins)
        for origin in origins:
            doubt = self._doubt(origin, rebound.get(id(origin.param)))
            if not origin.param.mutable:  # there is no telling where its number went
                raise self._refusal(origin, doubt)
            self.expressions[id(origin.element)] = (
                self._refusal(origin, doubt) if doubt else origin.expression
            )

    def random_in(self, expression: Any) -> Any:
        """Return a random parameter, or a copy of one, that an expression holds, or else None."""
        return next(filter(self.is_random, leaves(expression)), None)

    def is_random(self, leaf: Any) -> bool:
        """Tell whether a leaf is a random parameter, or a copy of one."""
        return id(leaf) in self._drawn or id(leaf) in self._elements

    def namesake(self, leaf: Any, model: Any) -> Any:
        """Return the random parameter of a clone, given the original's, or else None."""
        if not is_mutable_param(leaf) or leaf.model() is model or id(leaf) in self._drawn:
            return None
        own = ComponentUID(leaf).find_component_on(model)
        return own if self.is_random(own) else None

    def first_uses(self, period_of: Callable[[Any], int | None]) -> Callable[[Any], int | None]:
        """Given each parameter's first use, return it with the uses of its copies counted too."""
        periods = [(period_of(each), key) for key, each in (self._drawn | self._elements).items()]
        found: dict[int, int] = {}
        for period, start in sorted((p, key) for p, key in periods if p is not None):
            pending = [start]
            while pending:
                if (key := pending.pop()) not in found:
                    found[key] = period
                    source = self.expressions.get(key)
                    pending += map(id, leaves(source)) if isinstance(source, NumericValue) else ()
        return lambda parameter: found.get(id(parameter))

    def _origins(self, param: Any) -> Iterator[_Origin]:
        block, rule, default = param.parent_block(), param._rule, default_of(param)
        listed = set(rule.indices()) if rule is not None and rule.contains_indices() else None
        for index, element in list(param._data.items()):
            initializer = default if listed is not None and index not in listed else rule or default
            if initializer is None or id(element) in self._drawn:
                continue
            try:
                expression = initializer(block, index)
            except Exception as error:
                if initializer is default:  # it need not cover the elements that were given
                    continue
                raise ModelError(
                    f"The rule of the Param {param.name} may read a random parameter, and fails "
                    f"when it is called again to find out: {error!r}. If it does read one, make "
                    f"{param.name} a pyo.Expression. If not, initialise it with a dict of numbers."
                ) from error
            if isinstance(expression, NumericValue):
                yield _Origin(param, index, initializer, expression, list(leaves(expression)))

    def _tied(self, origins: list[_Origin]) -> list[_Origin]:
        """Return the origins that lead back to a random parameter, through any number of copies."""
        keys = [id(each.element if each.param.mutable else each) for each in origins]
        users = defaultdict(list)
        for key, origin in zip(keys, origins, strict=True):
            model = origin.param.model()
            for leaf in origin.leaves:
                users[id(leaf)].append(key)
                if is_mutable_param(leaf) and leaf.model() is not model:
                    users[id(self.namesake(leaf, model))].append(key)
        tied = reached_from(self._drawn, users)
        return [origin for key, origin in zip(keys, origins, strict=True) if key in tied]

    def _is_overwritten(self, origin: _Origin) -> bool:
        """Whether the user has put another number in the place of the one that was copied."""
        now = _number(origin.expression)
        if _same(now, _number(origin.element)):
            return False
        if origin.initializer is origin.param._rule:
            return _is_data(origin.initializer) and is_replaced(origin.expression, origin.element)
        # A default is there to be overwritten, so it takes evidence to think otherwise.
        again = origin.initializer(origin.param.parent_block(), origin.index)
        return False not in map(_is_as_initialised, origin.leaves) and _same(now, _number(again))

    def _doubt(self, origin: _Origin, rebound: str | None) -> str:
        """Return why the tie cannot be followed, or nothing if it can."""
        if not origin.param.mutable:
            return "it is immutable, so Pyomo has put its value into the model as a plain number"
        for leaf in origin.leaves:
            if leaf.is_variable_type():
                return f"also from the value that the variable {leaf.name} had then"
            if self.namesake(leaf, origin.param.model()) is not None:
                return f"its rule reads the {leaf.name} of the model from which this one was cloned"
        held, now = _number(origin.element), _number(origin.expression)
        if not _same(held, now):
            return f"it holds {held:g} where its initialiser gives {now:g}"
        if rebound:
            return f"its rule reads the outer variable {rebound}, which may have changed since"
        return ""

    def _refusal(self, origin: _Origin, doubt: str) -> ModelError:
        model, name = origin.param.model(), origin.param.name
        source = next(
            leaf.name
            for leaf in origin.leaves
            if self.is_random(leaf) or self.namesake(leaf, model) is not None
        )
        own = origin.element.name if origin.param.mutable else name
        return ModelError(
            f"The Param {own} is initialised from {source}, which is random, and {doubt}. If it "
            f"should move with {source}, make {name} a pyo.Expression. If it should stay a number, "
            f"initialise it from pyo.value({source})."
        )


def _rebound_variables(origins: list[_Origin]) -> Mapping[int, str]:
    """Return, by the id of a Param, the variable of a loop that its rule may have read.

    Rules that are written in a loop share its variable, and a later call sees only the last value.
    The sign of it is that two Params with the same code read the very same parameters.
    """
    twins = defaultdict(list)
    for origin in origins:
        if isinstance(function := getattr(origin.initializer, "_fcn", None), FunctionType):
            twins[function.__code__, origin.index, *map(id, origin.leaves)].append(origin)
    found: dict[int, str] = {}
    checked: set[int] = set()
    for first, *others in twins.values():
        if not others or id(first.param) in checked:
            continue
        checked.add(id(first.param))
        ours, theirs = (outer_variables(each.initializer._fcn) for each in (first, others[0]))
        for name, held in ours.items():
            is_label = isinstance(held, str | int | tuple | Param | ComponentData)
            if is_label and held is theirs.get(name) and held is not first.param.model():
                found |= dict.fromkeys((id(each.param) for each in (first, *others)), name)
    return found


def is_replaced(expression: Any, held: Any) -> bool:
    """Tell whether a number cannot be a copy of an expression, which has never had that value."""
    is_unchanged = all(map(_is_as_initialised, leaves(expression)))
    return is_unchanged and not _same(_number(expression), _number(held))


def _is_data(initializer: Any) -> bool:
    """Whether an initialiser holds its values, and so runs none of the user's code."""
    return isinstance(initializer, ConstantInitializer) or initializer.contains_indices()


def _is_as_initialised(leaf: Any) -> bool | None:
    """Whether a leaf still holds its first value, or None if that is not known."""
    rule = leaf.parent_component()._rule if is_mutable_param(leaf) else None
    if rule is None or not _is_data(rule):
        return None
    try:
        return _same(_number(rule(None, leaf.index())), _number(leaf))
    except LookupError:
        return None


def _number(expression: Any) -> float:
    number = value(expression, exception=False)
    return float(number) if isinstance(number, Real) else math.nan


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME)
