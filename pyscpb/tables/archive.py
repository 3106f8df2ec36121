"""The XML parts of a zip archive, streamed within the limits on a table's size."""

from __future__ import annotations

import posixpath
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from xml.parsers import expat

from pyscpb.tables import sheet as limits
from pyscpb.tables.sheet import check_limit

_CHUNK = 2**20  # bytes; several times the longest text that a cell can hold
_DEEPEST = 64  # Excel's elements nest about ten deep
_MOST_TAGS = 5 * limits.MOST_CELLS  # a number takes four
_MOST_SETTINGS = 200_000  # Excel allows 65,490 cell formats

Element = tuple[str, dict[str, str], str, str]  # its tag, attributes, text and parent's tag


@dataclass
class Archive:
    """A damaged part raises what `zipfile` or `expat` raises, or a `ValueError`."""

    path: str
    archive: zipfile.ZipFile
    # Several sheets may name one part, so sizes are also summed as parts are read.
    unpacked: int = 0
    tags: int = 0

    def __post_init__(self) -> None:
        size = sum(part.file_size for part in self.archive.infolist())
        check_limit(self.path, size, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")

    def relations(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        return {
            given["Id"]: (
                posixpath.basename(given["Type"]),
                posixpath.normpath(posixpath.join(folder, given["Target"])).lstrip("/"),
            )
            for _, given, _, _ in self.settings(listing, {"Relationship"})
        }

    def settings(self, part: str, wanted: set[str]) -> list[Element]:
        found: list[Element] = []
        size = 0
        for element in self.elements(part, wanted):
            check_limit(
                self.path, size := size + 1 + len(element[1]) // 16, _MOST_SETTINGS, "settings"
            )
            found.append(element)
        return found

    @cached_property
    def _entries(self) -> dict[str, zipfile.ZipInfo]:
        return {_normalised(entry.filename): entry for entry in self.archive.infolist()}

    def _chunks(self, part: str) -> Iterator[bytes]:
        entry = self._entries.get(_normalised(part))
        if entry is None:
            raise ValueError(f"it lacks the part {part}")
        # The other methods of compression unpack without a bound, and Excel does not use them.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is unusual")
        with self.archive.open(entry) as file:
            while chunk := file.read(_CHUNK):
                yield chunk

    def _measure(self, part: str) -> None:
        """Counting takes a fraction of the time of parsing, so a refusal comes at once."""
        cells = 0
        for chunk in self._chunks(part):
            self.unpacked += len(chunk)
            self.tags += (tags := chunk.count(b"<"))
            cells += chunk.count(b"</c>")
            check_limit(self.path, self.unpacked, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")
            check_limit(self.path, cells, limits.MOST_CELLS, "cells")
            check_limit(self.path, self.tags, _MOST_TAGS, "XML tags")
            if len(chunk) == _CHUNK and not tags:
                raise ValueError("one of its elements is far too long")

    def elements(self, part: str, wanted: set[str]) -> Iterator[Element]:
        """The elements with the wanted tags, as each one ends."""
        self._measure(part)
        stack: list[tuple[str, dict[str, str]]] = [("", {})]
        texts: list[str] = []
        ended: list[Element] = []

        def start(name: str, attributes: dict[str, str]) -> None:
            if len(stack) > _DEEPEST:
                raise ValueError("its elements are nested too deeply")
            stack.append((name.rpartition(":")[2], attributes))
            texts.clear()

        def end(_: str) -> None:
            tag, attributes = stack.pop()
            if tag in wanted:
                ended.append((tag, attributes, "".join(texts), stack[-1][0]))
            texts.clear()

        def refuse(*_: object) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse
        for chunk in self._chunks(part):
            parser.Parse(chunk, False)
            yield from ended
            ended.clear()
        parser.Parse(b"", True)
        yield from ended


def _normalised(part: str) -> str:
    """The names of parts ignore case, and some programs on Windows write them with backslashes."""
    return part.lower().replace("\\", "/")
