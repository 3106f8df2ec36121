"""Comments in SMPS files, and names that only look like one.

In MPS format a `*` in the first column makes the line a comment, and a `$` where a row's name may
stand makes the rest of the line one. Files also indent their comments, put a `$` after any field,
and have names that begin with either mark. What has been declared so far tells them apart.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Container
from dataclasses import dataclass

from pyscpb.smps.fields import as_number, fixed_fields, is_marker

_WORD = re.compile(r"\S+")
_DECLARE_FIRST_WORD = ("COLUMNS", "RHS", "RANGES")  # where it is a new column or a new set


@dataclass(frozen=True)
class Comments:
    """`rows` and `is_name` answer for the names that are declared when a line is read."""

    rows: Container[str]
    is_name: Callable[[str], bool]

    def removed(self, text: str, section: str) -> str:
        """The line without its comment."""
        if text.startswith("*"):
            return ""
        if "$" in text:
            text = text[: self._dollar_comment(text, section)]
        if text.lstrip().startswith(("*", "$")):
            readings = text.split(), fixed_fields(text)
            return text if any(self._is_data(words, section) for words in readings) else ""
        return text

    def resembles_data(self, comment: str) -> bool:
        """Whether an indented comment may be a line of data with a mistake in it."""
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
