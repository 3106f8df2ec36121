"""What the library's own distributions share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError
from pyscpb.sampling.sources import Source
from pyscpb.stage.labels import Element
from pyscpb.tables.names import Matcher


class Joint:
    """A distribution that takes its form once the elements are known."""

    def _source(self, elements: Sequence[Element]) -> Source:
        raise NotImplementedError


def positions_of(
    given: Mapping[Any, Any] | Sequence[Any], elements: Sequence[Element], what: str
) -> list[int]:
    """For each element, the position of its entry in a dict by index or in a list."""
    who = listed([element.name for element in elements])
    if not isinstance(given, Mapping):
        if len(given) != len(elements):
            raise ModelError(
                f"There are {len(given):,} {what} for the {len(elements):,} values {who}. "
                "Give one for each, in that order, or a dict by index."
            )
        return list(range(len(elements)))
    # The keys of a ComponentMap are the parameters themselves.
    keys = [key.name if hasattr(key, "parent_component") else key for key in given]
    matcher = Matcher(elements)
    found = matcher.candidates(keys)
    used = {position for positions in found for position in positions}
    problems = [matcher.problem(keys, found, "key")]
    if unknown := [repr(key) for position, key in enumerate(keys) if position not in used]:
        problems.append(f"no element is left for the key {listed(unknown)}")
    if any(problems):
        raise ModelError(
            f"In the {what} of {who}, {', and '.join(filter(None, problems))}. Give one "
            f"key for each element: its index, or its full name such as {elements[0].name!r}."
        )
    return [position for (position,) in found]
