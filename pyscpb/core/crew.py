"""A crew: objects that live through many rounds of calls, wherever the workers keep them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any


class CrewLost(Exception):
    """A worker that kept some members is gone, so their work must begin again."""


class Crew:
    """Makes its members, and calls them in this thread. `Workers.crew` spreads them out."""

    def __init__(self, makers: Sequence[Callable[[], Any]]) -> None:
        self._members = [make() for make in makers]

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return `function(member, *arguments)` for every member, in order."""
        return [function(member, *arguments) for member in self._members]


Hiring = Callable[[Sequence[Callable[[], Any]]], Crew]
