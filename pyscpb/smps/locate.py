"""Finding the three files of an instance."""

from __future__ import annotations

from pathlib import Path

from pyscpb.common.files import PathLike
from pyscpb.errors import DataError, LimitError
from pyscpb.smps import limits

SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".stch"),
}
_CHOICES_SHOWN = 30


def locate(path: PathLike, time: PathLike | None, stoch: PathLike | None) -> list[Path]:
    """The core, time and stoch file."""
    try:
        files = _complete(Path(path), time, stoch)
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
    given = {kind: Path(p) for kind, p in (("time", time), ("stoch", stoch)) if p is not None}
    kind = _kind(path)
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


def _kind(file: Path) -> str | None:
    if file.name.startswith("._"):  # what macOS leaves beside each file in an archive
        return None
    return next((kind for kind, ends in SUFFIXES.items() if file.suffix.lower() in ends), None)


def _same(file: Path, stem: str) -> bool:
    return file.stem.lower() == stem.lower()


def _extends(longer: str, shorter: str) -> bool:
    """`farm-100` extends `farm`, but not `farm-1`."""
    return longer.lower().startswith(shorter.lower()) and longer[len(shorter) :][:1] in ("-", "_")


def _choose(kind: str, present: list[Path], stem: str, folder: Path) -> Path:
    files = [file for file in present if _kind(file) == kind]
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
