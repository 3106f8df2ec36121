"""From a Python file to its program: `program`, `build()`, or mpi-sppy's `scenario_creator`."""

from __future__ import annotations

import inspect
import math
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pyscpb.api.cli.configuration import Configuration
from pyscpb.api.multistage import MultistageProgram
from pyscpb.api.two_stage import TwoStageProgram
from pyscpb.core.errors import DataError, Error, ModelError, warn
from pyscpb.core.files import checked_path

AnyProgram = TwoStageProgram | MultistageProgram


@dataclass(frozen=True)
class ScenarioChoice:
    """What the command line says about a creator's scenarios. `words` are the file's own flags."""

    count: int | None
    branching_factors: list[int] | None
    start: int | None
    words: Sequence[str]
    seed: int | None = None

    @property
    def is_made(self) -> bool:
        """Tell whether the command line says anything about the scenarios."""
        sizes = (self.count, self.branching_factors, self.start)
        return bool(self.words) or any(size is not None for size in sizes)


class ModelFile:
    """A Python file that has been run. It has a `configuration` if it declares or reads options."""

    def __init__(self, path: Path) -> None:
        if not checked_path(path).is_file():
            raise DataError(f"There is no file {path}.")
        self.path = path
        self.configuration: Configuration | None = None
        sys.path.insert(0, str(path.resolve().parent))  # as when Python runs the file
        with self._running():
            self._module = SimpleNamespace(**runpy.run_path(str(path)))
            has_helper = self._defines("get_mpisppy_helper_object")
            self._has_creator = has_helper or self._defines("scenario_creator")
            has_options = self._defines("inparser_adder") or self._defines("kw_creator")
            if has_helper or (self._has_creator and has_options):
                self.configuration = Configuration(getattr(self._module, "inparser_adder", None))

    def program(self, choice: ScenarioChoice) -> AnyProgram:
        """Return the file's program: its `program`, its `build()`, or its creator's scenarios."""
        program = getattr(self._module, "program", None)
        with self._running():
            if (
                not choice.is_made
                and not isinstance(program, AnyProgram)
                and self._defines("build")
            ):
                program = self._module.build()
            if not choice.is_made and isinstance(program, AnyProgram):
                return program
            if self._has_creator:
                return _program_of(*self._scenarios(choice))
        if choice.is_made:
            raise ModelError(
                f"A choice of scenarios needs a `scenario_creator`, which {self.path} does not "
                "define."
            )
        raise ModelError(
            f"{self.path} must define `program`, a TwoStageProgram or MultistageProgram, or "
            "`build()` that returns one, or mpi-sppy's `scenario_creator`."
        )

    def _defines(self, name: str) -> bool:
        return callable(getattr(self._module, name, None))

    def _scenarios(self, choice: ScenarioChoice) -> tuple[Any, list[Any], Mapping[str, Any]]:
        """Return the creator, the names and the keywords, by the steps of generic_cylinders."""
        module, config = self._module, self._config(choice)
        if self._defines("get_mpisppy_helper_object"):
            module = module.get_mpisppy_helper_object(config)
        keywords = None
        if hasattr(module, "kw_creator"):
            keywords = module.kw_creator(config) or {}  # which may also set the number of scenarios
        elif choice.words and module is self._module:
            raise ModelError(
                f"{self.path} has no kw_creator, so its options would not reach scenario_creator. "
                "Define kw_creator(cfg), which returns the creator's keywords."
            )
        factors = config.get("branching_factors") or choice.branching_factors
        count = math.prod(factors) if factors else config.get("num_scens")
        if choice.count not in (None, count):
            reason = f"the branching factors {factors} make" if factors else f"{self.path} sets"
            raise ModelError(f"--scenarios is {choice.count}, but {reason} {count}. Leave it out.")
        if keywords is None:
            sizes = {"num_scens": count, "branching_factors": factors}
            accepted = inspect.signature(module.scenario_creator).parameters
            keywords = {name: size for name, size in sizes.items() if size and name in accepted}
        names = self._names(getattr(module, "scenario_names_creator", None), count, choice.start)
        if hasattr(module, "ef_dict_callback") and self.configuration is not None:
            return _after_callback(module, names, keywords, config)
        return module.scenario_creator, names, keywords

    def _config(self, choice: ScenarioChoice) -> Any:
        """Return mpi-sppy's `Config`, or a dict of the sizes for a file that needs none."""
        sizes: dict[str, Any] = {"num_scens": choice.count}
        sizes["branching_factors"] = choice.branching_factors
        sizes = {name: size for name, size in sizes.items() if size is not None}
        if self.configuration is None:
            return sizes
        if self.configuration.needs_a_count and choice.count is None:
            if choice.branching_factors is None:
                raise self._no_count()
            sizes["num_scens"] = math.prod(choice.branching_factors)
        words = list(choice.words)
        if choice.seed is not None and not self.configuration.has_own("--seed"):
            words.append(f"--seed={choice.seed}")  # mpi-sppy's seed, which a creator may read
        return self.configuration.read(words, sizes)

    def _names(self, namer: Any, count: int | None, start: int | None) -> list[Any]:
        if not callable(namer):
            if count is None:
                raise self._no_count()
            return [f"scen{(start or 0) + number}" for number in range(count)]
        parameter = inspect.signature(namer).parameters.get("start")
        if start is None and parameter is not None and parameter.default is parameter.empty:
            start = 0
        try:
            # Without a count, a namer that reads its scenarios from files returns them all.
            return list(namer(count) if start is None else namer(count, start=start))
        except TypeError as error:
            if count is None:
                raise self._no_count() from error
            raise

    def _no_count(self) -> ModelError:
        return ModelError(
            f"{self.path} has a scenario_creator. Say how many scenarios to create: --scenarios N, "
            'or for a tree --branching-factors "3 2".'
        )

    @contextmanager
    def _running(self) -> Iterator[None]:
        """The file's code sees no arguments, and its exceptions become one line that says where."""
        arguments, sys.argv = sys.argv, [str(self.path)]
        try:
            yield
        except Error:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {each.lineno}" for each in frames if each.filename == str(self.path)]
            where, text = lines[-1] if lines else "", " ".join(str(error).split())
            raise ModelError(f"{self.path}{where}: {type(error).__name__}: {text}") from error
        finally:
            sys.argv = arguments


def _after_callback(
    module: Any, names: list[Any], keywords: Mapping[str, Any], config: Any
) -> tuple[Any, list[Any], Mapping[str, Any]]:
    """`ef_dict_callback` has the last word on the scenarios of mpi-sppy's extensive form."""
    form = {
        "scenario_creator": module.scenario_creator,
        "all_scenario_names": names,
        "scenario_creator_kwargs": keywords,
        "scenario_denouement": getattr(module, "scenario_denouement", None),
        "all_nodenames": None,
        "options": {},
        "solver_options": {},
        "extensions": None,
        "extension_kwargs": None,
    }
    module.ef_dict_callback(form, config)
    if form["extensions"] is not None:
        warn("ef_dict_callback adds extensions of mpi-sppy, and they are not run.")
    return form["scenario_creator"], form["all_scenario_names"], form["scenario_creator_kwargs"]


def _program_of(
    creator: Callable[..., Any], names: list[Any], keywords: Mapping[str, Any]
) -> AnyProgram:
    """Return a multistage program if any scenario lists more than one node."""
    from pyscpb.readers.scenarios.models import ManyStagesError, node_list

    # A creator may draw random numbers, so the model that shows the kind is used and not made anew.
    made = [creator(name, **keywords) for name in names[:1]]

    def create(name: Any) -> Any:
        return made.pop() if made else creator(name, **keywords)

    if not made or len(node_list(made[0])) < 2:
        with suppress(ManyStagesError):  # an unbalanced tree may begin with a short scenario
            return TwoStageProgram.from_scenarios(create, names)
    return MultistageProgram.from_scenarios(create, names)
