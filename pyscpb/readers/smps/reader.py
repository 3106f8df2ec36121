"""Finding the three files of an SMPS instance, and compiling them to a problem."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from pyscpb.core.errors import DataError, LimitError
from pyscpb.core.files import PathLike, checked_path
from pyscpb.readers.smps import limits
from pyscpb.readers.smps.assembly import (
    assemble,
    check_columns,
    sampler_and_changes,
    with_uncertain_rows_last,
)
from pyscpb.readers.smps.core import read_core
from pyscpb.readers.smps.lines import SENSES, Line, parse, texts
from pyscpb.readers.smps.many_periods import horizon_of
from pyscpb.readers.smps.periods import read_periods, too_few_periods
from pyscpb.readers.smps.stoch import read_groups
from pyscpb.readers.smps.targets import Targets
from pyscpb.reformulation.problem import Horizon, Problem

SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".stch"),
}
_LISTING = ".smps"  # SCIP's file, which names the other three
_LP = ".lp"  # such a core is found only so that the error can name its format
_CHOICES_SHOWN = 30


def locate(path: PathLike, time: PathLike | None, stoch: PathLike | None) -> list[Path]:
    """Find the core, time and stoch files, and check that they exist and are not too large."""
    try:
        files = _complete(checked_path(Path(path)), time, stoch)
        for file in files:
            if not file.is_file():
                raise DataError(f"There is no file {file}.")
            if file.stat().st_size > limits.FILE_BYTES:
                raise LimitError(
                    f"{file} is larger than the limit of {limits.FILE_BYTES // 10**6} MB. "
                    "Use fewer scenarios, or state independent values in INDEP or BLOCKS."
                )
    except TypeError as error:
        raise DataError(f"SMPS files are given by their paths: {error}.") from error
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}.") from error
    return files


def _complete(path: Path, time: PathLike | None, stoch: PathLike | None) -> list[Path]:
    others = {"time": time, "stoch": stoch}
    given = {kind: checked_path(Path(p)) for kind, p in others.items() if p is not None}
    if len(given) < len(others) and (listing := _listing(path)):
        return list((_listed_files(listing) | given).values())
    kind = "core" if path.suffix.lower() == _LP and path.is_file() else _kind(path)
    folder, stem = path.parent, path.name
    if path.is_dir():
        folder, stem = path, ""
    elif path.is_file():
        if kind in given or not (kind or given):
            raise DataError(
                f"Cannot take {path} as the core file. Give the core, time and stoch files in "
                "this order, or name them with .cor, .tim and .sto."
            )
        given[kind or "core"], stem = path, path.stem
    elif kind or not folder.is_dir():
        raise DataError(f"There is no file or folder {path}.")
    if len(given) < len(SUFFIXES):
        present = sorted(file for file in folder.iterdir() if _kind(file) and file.is_file())
        if stem and not path.exists() and not any(_same(file, stem) for file in present):
            raise DataError(f"There is no file or folder {path}, nor an SMPS file with that stem.")
        for kind in SUFFIXES:
            if kind not in given:
                given[kind] = _choose(kind, present, stem, folder)
    return [given[kind] for kind in SUFFIXES]


def _listing(path: Path) -> Path | None:
    """The .smps file that the path names, in full or by a stem that no stoch file has."""
    if path.exists():
        return path if path.suffix.lower() == _LISTING and path.is_file() else None
    if not path.parent.is_dir():
        return None
    namesakes = [file for file in path.parent.iterdir() if file.stem == path.name]
    if any(_kind(file) == "stoch" for file in namesakes):
        return None
    return next((file for file in namesakes if file.suffix.lower() == _LISTING), None)


def _listed_files(listing: Path) -> dict[str, Path]:
    """A line names each file, in any order, relative to the folder of the list."""
    files: dict[str, Path] = {}
    for number, text in texts(listing):
        name = text.strip()
        if not name or name.startswith("*"):
            continue
        line, kind = Line(listing, number, [name]), _kind(Path(name))
        if kind is None:
            raise line.malformed("the name of a .cor, .tim or .sto file")
        if kind in files:
            raise line.error(f"{name} is a second {kind} file. List only one.")
        files[kind] = checked_path(listing.parent / name)
    for kind, ends in SUFFIXES.items():
        if kind not in files:
            raise DataError(f"{listing} lists no {kind} file ({', '.join(ends)}). Add its name.")
    return {kind: files[kind] for kind in SUFFIXES}


def _kind(file: Path) -> str | None:
    if file.name.startswith("._"):  # what macOS leaves beside each file in an archive
        return None
    return next((kind for kind, ends in SUFFIXES.items() if file.suffix.lower() in ends), None)


def _same(file: Path, stem: str) -> bool:
    return file.stem.lower() == stem.lower()


def _extends(longer: str, shorter: str) -> bool:
    """`farm-100` and `farm.1` extend `farm`, but `farm-100` does not extend `farm-1`."""
    return longer.lower().startswith(tuple(shorter.lower() + mark for mark in "-_."))


def _choose(kind: str, present: list[Path], stem: str, folder: Path) -> Path:
    files = [file for file in present if _kind(file) == kind]
    if not files and kind == "core":
        files = sorted(file for file in folder.iterdir() if file.suffix.lower() == _LP)
    if not files:
        raise DataError(f"{folder} holds no {kind} file ({', '.join(SUFFIXES[kind])}).")
    choices = files
    if stem:
        shorter = [file for file in files if _extends(stem, file.stem)]
        longest = max((len(file.stem) for file in shorter), default=0)
        choices = (
            [file for file in files if file.stem == stem]
            or [file for file in files if _same(file, stem)]
            or [file for file in shorter if len(file.stem) == longest]
            or [file for file in files if _extends(file.stem, stem)]
            or (files if len(present) <= len(SUFFIXES) else [])
        )
    # An .mps file beside a .cor file is usually the extensive form.
    choices = [file for file in choices if file.suffix.lower() != ".mps"] or choices
    if len(choices) == 1:
        return choices[0]
    names = [file.name for file in choices or files]
    shown = ", ".join(names[:_CHOICES_SHOWN]) + (", ..." if len(names) > _CHOICES_SHOWN else "")
    raise DataError(
        f"Cannot tell which {kind} file in {folder} to read: {shown}. "
        "Give the core, time and stoch files."
    )


def read_problem(
    path: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    maximize: bool = False,
) -> Problem | Horizon:
    """Read an instance from its folder, its stem, one of its files, all three, or their list."""
    core_path, time_path, stoch_path = locate(path, time, stoch)
    _check_not_lp_format(core_path)
    core = parse(core_path, read_core)
    core = replace(core, sign=-1.0) if maximize else core
    if core.objective < 0 or not core.columns:
        raise DataError(f"{core_path} needs an objective (a row of type N in ROWS) and COLUMNS.")
    fixed, targets = core.has_spaces, Targets(core)
    periods = parse(time_path, partial(read_periods, core=core, path=time_path), fixed)
    groups, chances = parse(
        stoch_path, partial(read_groups, targets=targets, periods=periods), fixed
    )
    if len(periods.names) > 2:
        return horizon_of(targets, periods, groups, chances)
    if len(periods.names) == 1:
        if not chances.found:
            raise too_few_periods(time_path, 1)
        periods = with_uncertain_rows_last(periods, groups, chances)
    check_columns(periods, time_path, needs_recourse=not chances.found)
    return assemble(targets, periods, *sampler_and_changes(groups, core, periods), chances)


def _check_not_lp_format(path: Path) -> None:
    """A file in LP format opens with the objective's sense, or with a comment after a backslash."""
    first = next((text.split()[0] for _, text in texts(path) if text.strip()), "")
    if first.startswith("\\") or first.upper().rstrip(":") in (*SENSES, "MINIMUM", "MAXIMUM"):
        raise DataError(
            f"{path} is in LP format, and a core file must be in MPS format. PySP writes that with "
            "--core-format=mps. If you convert the file with a solver instead, check that the "
            "first stage's rows and columns still come first."
        )
