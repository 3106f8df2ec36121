"""The lines and fields of an SMPS file, in free or fixed format, and errors that point at them.

In MPS format a `*` in the first column makes the line a comment, and a `$` where a row's name may
stand makes the rest of the line one. Files also indent their comments, put a `$` after any field,
and have names that begin with either mark. What has been declared so far tells them apart.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

from pyscpb.core.errors import DataError, LimitError, warn
from pyscpb.core.files import decoded
from pyscpb.readers.smps import limits

_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.*)")
_FIXED_WIDTH = 61
_WORD = re.compile(r"\S+")
_DECLARE_FIRST_WORD = ("COLUMNS", "RHS", "RANGES")  # where it is a new column or a new set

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


def fixed_fields(text: str) -> list[str]:
    """Return the filled fields of a line, or none if it is not in fixed format."""
    match = None if "\t" in text else _FIXED_FIELDS.fullmatch(text.rstrip().ljust(_FIXED_WIDTH))
    return [field.strip() for field in match.groups() if field.strip()] if match else []


def as_number(word: str) -> float | None:
    """Return the number that a word is, or None."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            return None
    return None if math.isnan(value) or "_" in word else value


def is_marker(words: list[str]) -> bool:
    """Tell whether a line has the form of those that enclose integer columns."""
    return len(words) > 2 and unquoted(words[-2]) == "MARKER"


def unquoted(word: str) -> str:
    """Return a keyword in capitals, without the quotes that it may have."""
    return word.strip("'\"").upper()


@dataclass(frozen=True)
class Comments:
    """Tells comments from names that begin with `*` or `$`.

    `rows` and `is_name` answer for the names that are declared when a line is read.
    """

    rows: Container[str]
    is_name: Callable[[str], bool]

    def removed(self, text: str, section: str) -> str:
        """Return a line of this section without its comment."""
        if text.startswith("*"):
            return ""
        if "$" in text:
            text = text[: self._dollar_comment(text, section)]
        if text.lstrip().startswith(("*", "$")):
            readings = text.split(), fixed_fields(text)
            return text if any(self._is_data(words, section) for words in readings) else ""
        return text

    def resembles_data(self, comment: str) -> bool:
        """Tell whether an indented comment may be a line of data with a mistake in it."""
        words = comment.split()
        if len(words) < 3 or not comment[0].isspace() or not words[0].strip("*$"):
            return False
        return words[1] in self.rows or as_number(words[2]) is not None

    def _dollar_comment(self, text: str, section: str) -> int:
        """Where a comment starts after the first word, or else the length of the line."""
        for position, match in enumerate(_WORD.finditer(text)):
            word = match[0]
            if not position or not word.startswith("$") or self._knows(word):
                continue
            # The second word may declare a row, a set, a block or a scenario; the third, a period.
            declares = position == 1 or (position == 2 and section == "PERIODS")
            if not declares or (word == "$" and text[match.end() :].strip()):
                return match.start()
        return len(text)

    def _is_data(self, words: list[str], section: str) -> bool:
        if words and self._knows(words[0]):
            return True
        if section not in _DECLARE_FIRST_WORD or len(words) not in (3, 5):
            return False
        has_numbers = all(as_number(word) is not None for word in words[2::2])
        return is_marker(words) or (words[1] in self.rows and has_numbers)

    def _knows(self, word: str) -> bool:
        return word in self.rows or self.is_name(word)


class LineError(DataError):
    """A fault in one line. Its number tells which format read more of the file."""

    number: int = 0


@dataclass(slots=True)
class Line:
    """The fields of one line of a file. Its methods read them, and make errors that point at it."""

    path: Path
    number: int
    words: list[str]
    header: bool = False

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def bare(self) -> Line:
        """Return the line without its words, to keep for later messages in little memory."""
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
        """Refuse a `count` of `what` that is above the `most` allowed."""
        if count > most:
            raise LimitError(f"{self.place}: more than {most:,} {what}, which is the limit.")

    def name(self, word: str) -> str:
        """Return a name that is about to be stored, unless it is too long."""
        self.limit(len(word), limits.NAME_CHARACTERS, "characters in a name")
        return word

    def bound(self, word: str) -> float:
        """Read a number that may be infinite."""
        value = as_number(word)
        if value is None:
            raise self.error(f"{word[:_SHOWN]!r} is not a number.")
        return value if abs(value) < INFINITY else math.copysign(math.inf, value)

    def value(self, word: str) -> float:
        """Read a number that must be finite."""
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
    """Yield the number and the text of each line of a file."""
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
