"""A model file's own flags, beside those of the command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from pyscpb.cli.configuration import Configuration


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
    return any(word.partition("=")[0] == flag for word in words)
