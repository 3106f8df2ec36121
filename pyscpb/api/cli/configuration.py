"""The options that a model file's `inparser_adder` declares, as flags beside the command's own.

This is the only module that imports mpi-sppy, and only once a file needs it.
"""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from types import SimpleNamespace
from typing import Any

from pyscpb.core.errors import Error, ModelError

# Every creator takes these from the command's own flags.
_SIZES = ("--num-scens", "--branching-factors")
# mpi-sppy's options that change the problem, with what to do instead.
_OTHER_PROBLEMS = {
    "cvar": "Pass --cvar LEVEL WEIGHT instead.",
    "cc_indicator_var": "Call the program's chance_constraint from Python instead.",
    "admm": "Write the whole model in one scenario_creator instead.",
    "stoch_admm": "Write the whole model in one scenario_creator instead.",
}


class Configuration:
    """The options that a model file declares to mpi-sppy, and the reading of their values.

    `flags` are those of the file's own options, without those of mpi-sppy's algorithms.
    """

    def __init__(self, inparser_adder: Callable[[Any], Any] | None) -> None:
        self._add = inparser_adder or _add_nothing
        self._parse_args, empty_config = _mpi_sppy()
        usual = _actions_of(self._parsed(_add_nothing, []))
        self._declared = empty_config()
        self._add(self._declared)
        own = _actions_of(self._declared)
        self._actions = usual | own
        self.flags = [
            action
            for flag, action in own.items()
            if flag not in _SIZES and (flag not in usual or action.help != usual[flag].help)
        ]
        if "--config-file" in usual and not self.has_own("--config-file"):
            self.flags.append(usual["--config-file"])

    @property
    def needs_a_count(self) -> bool:
        """Tell whether the file requires `--num-scens`."""
        return "--num-scens" in self._actions and self._actions["--num-scens"].required

    def has_own(self, flag: str) -> bool:
        return any(flag in action.option_strings for action in self.flags)

    def help_for(self, action: argparse.Action) -> str:
        """Return the help text of one of the file's flags, with its default."""
        text, default = action.help or "", self._declared.get(action.dest.rpartition(".")[2])
        if action.nargs != 0 and default not in (None, "") and "default" not in text.lower():
            text += f"; by default {default}"
        return text.replace("%", "%%")

    def read(self, words: Sequence[str], sizes: Mapping[str, Any]) -> Any:
        """Return mpi-sppy's `Config`, with these words of the file's flags, and these sizes."""
        flags = {name: f"--{name.replace('_', '-')}" for name in sizes}
        declared = [name for name in sizes if flags[name] in self._actions]
        config = self._parsed(
            self._add, [*words, *(f"{flags[name]}={_text(sizes[name])}" for name in declared)]
        )
        for name in sizes.keys() - declared:
            config.quick_assign(name, type(sizes[name]), sizes[name])
        for name, cure in _OTHER_PROBLEMS.items():
            if config.get(name) and not self.has_own(f"--{name.replace('_', '-')}"):
                raise ModelError(f"mpi-sppy's option {name} is set, and is not supported. {cure}")
        return config

    def _parsed(self, add: Callable[[Any], Any], words: list[str]) -> Any:
        """Read the words as for an extensive form, with all options that a `kw_creator` may use."""
        arguments, sys.argv = sys.argv, [sys.argv[0], "--EF", *words]
        try:
            return self._parse_args(SimpleNamespace(inparser_adder=add))
        finally:
            sys.argv = arguments


def _add_nothing(config: Any) -> None:
    """The `inparser_adder` of a file that has none."""


def _text(size: int | list[int]) -> str:
    return " ".join(map(str, size)) if isinstance(size, list) else str(size)


def _actions_of(config: Any) -> dict[str, argparse.Action]:
    parser = argparse.ArgumentParser(add_help=False, conflict_handler="resolve")
    config.initialize_argparse(parser)
    return {each.option_strings[0]: each for each in parser._actions if each.option_strings}


def _mpi_sppy() -> tuple[Callable[[Any], Any], Callable[[], Any]]:
    try:
        with redirect_stdout(io.StringIO()):  # it announces itself
            from mpisppy.generic.parsing import parse_args
            from mpisppy.utils.config import Config
    except ImportError as error:
        raise Error(
            f"A file with inparser_adder or kw_creator needs mpi-sppy 0.14 or later ({error}). "
            'Install it: pip install "mpi-sppy>=0.14".'
        ) from error
    return parse_args, Config


class _PassOn(argparse.Action):
    """Collects the words of a flag, under the file's own spelling, for mpi-sppy to read."""

    def __call__(self, _: Any, given: argparse.Namespace, values: Any, flag: Any = None) -> None:
        words = (
            [f"{self.const}={values}"] if isinstance(values, str) else [self.const, *(values or ())]
        )
        given.file_words = [*given.file_words, *words]


def add_file_flags(
    command: argparse.ArgumentParser, configuration: Configuration, after_path: Sequence[str]
) -> None:
    """Add the file's flags. One that the command has too is spelt with `--model-` before it.

    After the path, its plain spelling could mean either, and is refused.
    """
    group = command.add_argument_group("options of the model file")
    for action in configuration.flags:
        flag = action.option_strings[0]
        keywords: dict[str, Any] = {
            "action": _PassOn,
            "dest": "file_words",
            "default": argparse.SUPPRESS,
            "const": flag,
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices if action.type is None else None,
            "metavar": None if action.nargs == 0 else action.metavar or "VALUE",
            "help": configuration.help_for(action),
        }
        try:
            group.add_argument(flag, **keywords)
        except argparse.ArgumentError:
            command.allow_abbrev = False  # an abbreviation would hide which of the two is meant
            other = f"--model-{flag.lstrip('-')}"
            group.add_argument(other, **keywords)
            if is_given(flag, after_path):
                command.error(
                    f"{flag} is an option of both pyscpb and the model file. Write {other} for the "
                    f"file's, or put {flag} before the path for pyscpb's."
                )


def is_given(flag: str, words: Sequence[str]) -> bool:
    """Tell whether a flag is among the words, as `--flag` or `--flag=value`."""
    return any(word.partition("=")[0] == flag for word in words)
