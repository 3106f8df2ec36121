"""The lines of an SMPS file, in free or fixed format, and errors that point at them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

from pyscpb.common.encodings import decoded
from pyscpb.errors import DataError, LimitError, warn
from pyscpb.smps import limits
from pyscpb.smps.comments import Comments
from pyscpb.smps.fields import as_number, fixed_fields

T = TypeVar("T")

INFINITY = 1e20  # solvers read this, and the customary 1e30, as no bound
SENSES = {"MIN": 1.0, "MINIMIZE": 1.0, "MINIMISE": 1.0}
SENSES |= {"MAX": -1.0, "MAXIMIZE": -1.0, "MAXIMISE": -1.0}
TITLES = frozenset({"NAME", "TIME", "STOCH"})
UNSUPPORTED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION"), "a quadratic objective"),
    **dict.fromkeys(("QCMATRIX", "CSECTION"), "quadratic or conic constraints"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("INDICATORS", "GENCONS"), "logical constraints"),
    **dict.fromkeys(("LAZYCONS", "USERCUTS"), "lazy constraints and cuts"),
    **dict.fromkeys(("SIMPLE", "ROBUST", "PLINQUAD", "PWLOBJ"), "penalty terms"),
    "NODES": "a scenario tree given by nodes",
    "DISTRIB": "auxiliary random variables",
    "ARCS": "a network",
}
KEYWORDS = frozenset(
    {"OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "PERIODS"}
    | {"INDEP", "BLOCKS", "SCENARIOS", "CHANCE", "ICC", "ENDATA", *UNSUPPORTED}
)

_SHOWN = 80  # characters of a line that a message quotes
_BEYOND_ASCII = re.compile(r"[\x80-\xff]+")
_PACKED = ("\x1f\x8b", "PK\x03\x04", "\xff\xfe", "\xfe\xff")  # gzip, zip and UTF-16


class LineError(DataError):
    """A fault in one line. Its number tells which format read more of the file."""

    number: int = 0


@dataclass(slots=True)
class Line:
    path: Path
    number: int
    words: list[str]
    header: bool = False

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def bare(self) -> Line:
        """The place alone, to keep for later messages without the memory of the words."""
        return Line(self.path, self.number, [])

    def error(self, message: str) -> LineError:
        if self.words and self.words[0].startswith("*"):
            message += " If the line is a comment, move its * to the first column."
        error = LineError(f"{self.place}: {message}")
        error.number = self.number
        return error

    def malformed(self, expected: str) -> LineError:
        return self.error(f"expected {expected}, but found {' '.join(self.words)[:_SHOWN]!r}.")

    def unsupported(self) -> LineError:
        name = self.words[0][:_SHOWN]
        if name.upper() in UNSUPPORTED:
            return self.error(
                f"the section {name} ({UNSUPPORTED[name.upper()]}) is not supported. "
                "State the problem without it."
            )
        return self.error(
            f"{name!r} is not a section that is supported in this file. Check that the files "
            "are given in the order core, time, stoch."
        )

    def limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise LimitError(f"{self.place}: more than {most:,} {what}, which is the limit.")

    def name(self, word: str) -> str:
        """A name that is about to be stored."""
        self.limit(len(word), limits.NAME_CHARACTERS, "characters in a name")
        return word

    def bound(self, word: str) -> float:
        """A number that may be infinite."""
        value = as_number(word)
        if value is None:
            raise self.error(f"{word[:_SHOWN]!r} is not a number.")
        return value if abs(value) < INFINITY else math.copysign(math.inf, value)

    def value(self, word: str) -> float:
        value = self.bound(word)
        if math.isinf(value):
            raise self.error(f"{word[:_SHOWN]} counts as infinite. Give a finite number here.")
        return value


# A parser gets the lines of its file once it has said which names it knows.
Lines = Callable[[Comments], Iterator[Line]]


def parse(path: Path, parser: Callable[[Lines], T], fixed_first: bool = False) -> T:
    """Run `parser` on the file in one format and, should that fail, in the other."""
    errors = []
    for fixed in (fixed_first, not fixed_first):
        try:
            return parser(partial(_lines, path, fixed))
        except LineError as error:
            errors.append((error.number, str(error)))
    raise DataError(max(errors, key=lambda error: error[0])[1])


def _lines(path: Path, fixed: bool, comments: Comments) -> Iterator[Line]:
    """Headers and data, without the title, comments and ENDATA."""
    started = ended = indents_data = False
    section, doubtful = "", None
    for number, written in texts(path):
        text = comments.removed(written, section) if "*" in written or "$" in written else written
        words = text.split()
        if not words:
            if section and not ended and not doubtful and comments.resembles_data(written):
                doubtful = Line(path, number, written.split())
            continue
        line, indented = Line(path, number, words), text[0].isspace()
        if not started:
            started = True
            if words[0].upper() in TITLES:
                continue
        line.header = _is_header(words, indented, indents_data)
        if line.header and words[0].upper() == "ENDATA":
            ended = True
        elif ended:
            if words[0].upper() in UNSUPPORTED:
                raise line.unsupported()
            if words[0].upper() in KEYWORDS:
                raise line.error(f"{words[0]} follows ENDATA. Move ENDATA to the end of the file.")
        else:
            if line.header:
                section = words[0].upper()
            elif indented:
                indents_data = True
                if fixed:
                    line.words = fixed_fields(text) or words
            yield line
    if not started:
        raise DataError(f"{path} is empty.")
    if doubtful:
        warn(
            f"{doubtful.place} is read as a comment, though it looks like data. Correct its names "
            f"and numbers, or move its {doubtful.words[0][0]} to the first column."
        )
    if not ended:
        warn(f"{path} does not end with ENDATA. Check that the file is complete.")


def _is_header(words: list[str], indented: bool, indents_data: bool) -> bool:
    """Headers should start in the first column and data should not, but files break both rules."""
    first = words[0].upper()
    if indented:
        return first in KEYWORDS and all(as_number(word) is None for word in words[1:])
    if first in KEYWORDS:
        return first not in ("RHS", "RANGES") or len(words) <= 2
    return first not in SENSES and (indents_data or len(words) == 1)


def texts(path: Path) -> Iterator[tuple[int, str]]:
    """Each line of a text file, after its number."""
    try:
        with path.open(encoding="latin-1") as file:
            for number, text in enumerate(
                iter(lambda: file.readline(limits.LINE_CHARACTERS + 1), ""), start=1
            ):
                if number == 1 and text.startswith(_PACKED):
                    raise DataError(f"{path} is compressed or in UTF-16. Save it as plain text.")
                if len(text) > limits.LINE_CHARACTERS:
                    Line(path, number, []).limit(len(text), limits.LINE_CHARACTERS, "characters")
                if not text.isascii():
                    text = _BEYOND_ASCII.sub(lambda run: _decoded(run[0]), text).lstrip("\ufeff")
                yield number, text
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


@lru_cache(maxsize=10_000)
def _decoded(run: str) -> str:
    """Decode bytes beyond ASCII by themselves, so a name is the same in all lines and files."""
    return decoded(run.encode("latin-1"), ("utf_8", "latin_1")) or ""
