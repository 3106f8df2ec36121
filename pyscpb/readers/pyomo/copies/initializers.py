"""Which of a model's initialisers and rules may read a random parameter, found without a call.

Calling a user's rule a second time may draw random numbers or read files. So a rule is called only
if its code names a random Param, or names something that does, such as a helper or another Param.
"""

from __future__ import annotations

import random
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import Initializer, InitializerBase
from pyomo.core.pyomoobject import PyomoObject
from pyomo.environ import Expression, Param

from pyscpb.readers.pyomo.expressions.reader import leaves

_LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | {"numpy", "pandas", "pyomo", "scipy"}
# Code that uses one of these may reach any component, whatever its name.
_LOOKUPS = ("getattr", "component", "find_component", "component_objects", "component_data_objects")
# In a longer table of the user's data, one entry stands for all the others of its type.
_LONGEST_TABLE = 1000


class Reach:
    """A graph of what Params and rules, the `owners`, may read: it shows which may be random.

    Its nodes are objects and attribute names. Code that mentions a name may read whatever has it.
    """

    def __init__(self, owners: Iterable[Any], blocks: list[Any], drawn: Iterable[Any]) -> None:
        self._blocks, self._has_listed_blocks = blocks, False
        self._models = {id(block) for block in blocks if block.parent_block() is None}
        self._seen: dict[Hashable, Any] = {}  # holding an object keeps its id from reuse
        self._readers: dict[Hashable, list[Hashable]] = defaultdict(list)
        self._unmentioned: dict[str, list[Any]] = defaultdict(list)
        self._generators: list[Any] = [random, np.random]
        self._pending: list[Any] = []
        self._own_packages: set[str] = set()  # those in which the model's rules are written
        for owner in owners:
            self._link(None, owner)
            self._note_rule(owner)
        while self._pending:
            node = self._pending.pop()
            for source in self._sources(node):
                self._link(_key(node), source)
        starts = [*(id(each.parent_component()) for each in drawn), *_LOOKUPS]
        self._suspects = reached_from(starts, self._readers)

    def may_be_random(self, owner: Any) -> bool:
        """Tell whether a path leads from this Param or rule to a random parameter."""
        return id(owner) in self._suspects

    @contextmanager
    def generators_kept(self) -> Iterator[None]:
        """Put back the state of every random number generator that the rules can reach."""
        restorers = [_restorer(generator) for generator in self._generators]
        try:
            yield
        finally:
            for restore in restorers:
                restore()

    def _link(self, reader: Hashable, source: Any) -> None:
        key = _key(source)
        self._readers[key].append(reader)
        if key not in self._seen:
            self._seen[key] = source
            self._pending.append(source)

    def _note_rule(self, rule: Any) -> None:
        function = rule.func if isinstance(rule, partial) else rule
        if isinstance(function, FunctionType | MethodType):
            self._own_packages.add(_package(function.__module__))

    def _is_library(self, module: str | None) -> bool:
        """Whether a module is installed code that knows nothing of the model."""
        package = _package(module)
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = "site-packages" in file or "dist-packages" in file
        return package in _LIBRARIES or (is_installed and package not in self._own_packages)

    def _note_attributes(self, attributes: Mapping[str, Any]) -> None:
        for name, value in attributes.items():
            if type(value) in native_types:
                continue
            if name in self._seen:
                self._link(name, value)
            else:
                self._unmentioned[name].append(value)

    def _sources(self, node: Any) -> Iterable[Any]:
        """Return what a node refers to directly."""
        if isinstance(node, str):
            if not self._has_listed_blocks:  # which a model without rules is spared
                self._has_listed_blocks = True
                for block in self._blocks:
                    self._note_attributes(vars(block))
            return self._unmentioned.pop(node, ())
        if isinstance(node, PyomoObject):
            return self._sources_in_model(node)
        if isinstance(node, InitializerBase):
            self._note_rule(getattr(node, "_fcn", None))
            slots = ("val", "_dict", "_fcn", "_initializer")
            return _objects([getattr(node, slot, None) for slot in slots])
        if isinstance(node, FunctionType):
            if self._is_library(node.__module__):  # it may still wrap a function of the user's
                return _objects(list(_closure(node).values()))
            defaults = [*(node.__defaults__ or ()), *(node.__kwdefaults__ or {}).values()]
            return [*_names(node.__code__), *_objects([*outer_variables(node).values(), *defaults])]
        if isinstance(node, MethodType | BuiltinMethodType):
            return _objects([node.__self__, getattr(node, "__func__", None)])
        if isinstance(node, partial):
            return _objects([node.func, *node.args, *node.keywords.values()])
        if isinstance(node, property):
            return _objects([node.fget])
        if isinstance(node, np.random.Generator | np.random.RandomState | random.Random):
            self._generators += [] if isinstance(node, random.SystemRandom) else [node]
            return ()
        return self._sources_in_data(node)

    def _sources_in_data(self, node: Any) -> Iterable[Any]:
        if isinstance(node, Mapping):
            return _objects(list(node.values())) if isinstance(node, dict) else ()
        if isinstance(node, list | tuple):
            return _objects(node)
        if isinstance(getattr(node, "dtype", None), np.dtype) and not isinstance(node, type):
            return _objects(np.ravel(node).tolist()) if node.dtype == object else ()
        if isinstance(node, ModuleType | type):
            if self._is_library(node.__module__ if isinstance(node, type) else node.__name__):
                return ()
            self._note_attributes(vars(node))
            return _objects([*getattr(node, "__bases__", ()), vars(node).get("__call__")])
        self._note_attributes(getattr(node, "__dict__", {}))
        wrapped = getattr(node, "__wrapped__", None) if callable(node) else None
        # SciPy's distributions keep their generator in `random_state`.
        generator = node.random_state if hasattr(type(node), "random_state") else None
        return _objects([type(node), wrapped, generator])

    def _sources_in_model(self, node: Any) -> Iterable[Any]:
        if isinstance(node, BlockData):
            return ()  # code reaches its components by their names
        if isinstance(node, Param) and not node.is_reference():
            # The rules of a clone may still read the original's Param, of the same name.
            is_foreign = id(node.model()) not in self._models
            return _objects([node._rule, default_of(node)]) + [node.local_name] * is_foreign
        if node.is_component_type() and node.is_indexed():
            return list(node.values()) if node.ctype in (Param, Expression) else ()
        if node.is_expression_type() or node.is_parameter_type():
            return [each.parent_component() for each in leaves(node) if is_mutable_param(each)]
        return ()


def default_of(param: Any) -> Any:
    """Return the initialiser of a Param's default, or None. Pyomo's versions name it otherwise."""
    default = param._default if hasattr(param, "_default") else param._default_val
    return None if default is None else Initializer(default, arg_not_specified=Param.NoValue)


def is_mutable_param(leaf: Any) -> bool:
    return getattr(leaf, "ctype", None) is Param and leaf.parent_component().mutable


def outer_variables(function: FunctionType) -> dict[str, Any]:
    """Return the global and the enclosing variables that a function may read."""
    scope = function.__globals__
    found = {name: scope[name] for name in _names(function.__code__) if name in scope}
    return found | _closure(function)


def reached_from(starts: Iterable[Any], successors: Mapping[Any, list[Any]]) -> set[Any]:
    """Return the nodes of a graph to which a path leads from the starts, and the starts."""
    reached = set(starts)
    pending = list(reached)
    while pending:
        new = set(successors.get(pending.pop(), ())) - reached
        reached |= new
        pending += new
    return reached


def _key(node: Any) -> Hashable:
    return node if isinstance(node, str) else id(node)


def _names(code: CodeType) -> set[str]:
    """Return the globals and attributes that code mentions, its inner functions included."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has been deleted
            found[name] = cell.cell_contents
    return found


def _objects(values: list[Any] | tuple[Any, ...]) -> list[Any]:
    """Return the values that are not plain numbers or text."""
    kinds = {kind for kind in set(map(type, values)) - native_types if not issubclass(kind, str)}
    found = [value for value in values if type(value) in kinds] if kinds else []
    if len(found) <= _LONGEST_TABLE or any(issubclass(kind, PyomoObject) for kind in kinds):
        return found
    return list({type(value): value for value in found}.values())


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _restorer(generator: Any) -> partial[None]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if hasattr(generator, "get_state"):
        return partial(generator.set_state, generator.get_state(legacy=False))
    return partial(generator.setstate, generator.getstate())
