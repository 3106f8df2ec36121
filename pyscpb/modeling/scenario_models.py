"""A program given as one Pyomo model for each scenario, as mpi-sppy's creators return them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyscpb.common.arrays import Array
from pyscpb.common.checks import real
from pyscpb.common.phrases import listed
from pyscpb.errors import Error, ModelError
from pyscpb.modeling import layout
from pyscpb.modeling.compiler import Compiler
from pyscpb.modeling.components import described, elements, members, require_model
from pyscpb.transforms.compiled_definition import CompiledDefinition
from pyscpb.transforms.joining import joined

_SUM = 1e-4  # by which probabilities may miss 1, as when each is rounded


class ScenarioDefinition(CompiledDefinition):
    """Each model is compiled as it is created, and is not kept."""

    def __init__(
        self,
        creator: Callable[..., Any],
        names: Iterable[Any],
        first_stage: Any,
        probabilities: Any,
        keywords: Mapping[str, Any],
    ) -> None:
        if not callable(creator):
            raise ModelError(
                f"The creator must be a function of a scenario's name, not {described(creator)}."
            )
        if isinstance(names, str) or not isinstance(names, Iterable) or not (names := list(names)):
            raise ModelError(
                f'names must list the scenarios, as in ["low", "high"], not {names!r}.'
            )
        labels = [str(name) for name in names]
        if twice := [name for name, count in Counter(labels).items() if count > 1]:
            raise ModelError(f"The scenario {twice[0]} is named twice.")
        chosen = None if first_stage is None else layout.as_list(first_stage)
        problems, stated = [], []
        for name in names:
            model = creator(name, **keywords)
            try:
                require_model(model, "What the creator returns")
                with PauseGC():
                    arranged = layout.split(model, _first_stage_of(model, chosen))
                    problems.append(Compiler(arranged, []).run(must_be_tied=False).problem)
            except Error as error:
                raise type(error)(f"In the scenario {name}: {error}") from None
            stated.append(getattr(model, "_mpisppy_probability", "uniform"))
        if probabilities is not None:
            stated = _in_order(probabilities, names)
        super().__init__(joined(problems, labels, _probabilities(stated, labels)))

    def add_random(self, target: Any, distribution: Any, replace: bool) -> None:
        raise ModelError(
            "A program of listed scenarios has no distributions. For those, write one model with "
            "mutable Params, and call TwoStageProgram.from_model."
        )

    def names_of(self, component: Any) -> list[str]:
        """A component of any scenario's model stands for its name."""
        if not hasattr(component, "is_indexed"):
            raise ModelError(f"The program does not know {described(component)}. Use a name.")
        return [element.name for element in elements(members(component))]


def _first_stage_of(model: Any, chosen: list[Any] | None) -> list[Any]:
    if chosen is not None:
        found = [model.find_component(name) if isinstance(name, str) else None for name in chosen]
        if missing := [str(name) for name, each in zip(chosen, found, strict=True) if each is None]:
            raise ModelError(
                f"first_stage lists {listed(missing)}, which is not the name of a component."
            )
        return found
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise ModelError(
            "The model does not say what its first stage is. Pass the names of those variables, "
            'as in first_stage=["x"], or call mpi-sppy\'s attach_root_node in the creator.'
        )
    if len(nodes) > 1:
        raise ModelError(f"The model has {len(nodes) + 1} stages, and only two are supported.")
    return [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]


def _in_order(probabilities: Any, names: Sequence[Any]) -> list[Any]:
    if hasattr(probabilities, "keys"):
        if missing := [str(name) for name in names if name not in probabilities]:
            raise ModelError(f"probabilities has none for the scenario {listed(missing)}.")
        return [probabilities[name] for name in names]
    given = list(probabilities) if isinstance(probabilities, Iterable) else []
    if len(given) != len(names):
        raise ModelError(
            f"probabilities must have a number for each of the {len(names):,} scenarios."
        )
    return given


def _probabilities(stated: list[Any], names: Sequence[str]) -> Array:
    """A scenario that states none has an equal share, as in mpi-sppy."""
    shares = np.array(
        [1 / len(names) if each in ("uniform", None) else real(each) for each in stated]
    )
    for name, share, each in zip(names, shares, stated, strict=True):
        if not 0 < share < math.inf:
            raise ModelError(
                f"The probability of the scenario {name} must be above 0, not {each!r}."
            )
    if abs(shares.sum() - 1) > _SUM:
        raise ModelError(
            f"The scenarios' probabilities sum to {shares.sum():.6g}, and must sum to 1."
        )
    return shares / shares.sum()
