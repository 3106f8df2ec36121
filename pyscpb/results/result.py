"""What a solve returns: `Result`, with its lookups, and saving and loading it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

from pyscpb.core.errors import DataError, ModelError, listed
from pyscpb.core.files import PathLike, check_writable, checked_path, write_atomically, writing
from pyscpb.core.stage.labels import Element
from pyscpb.results import document, figure, page, table, wording, workbook
from pyscpb.results.noise import without_noise
from pyscpb.results.record import Record, entries, set_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Writer = Callable[[Record], bytes]

WRITERS: dict[str, Writer] = {
    ".json": document.write,
    ".csv": table.write_csv,
    ".xlsx": workbook.write,
    ".html": page.write,
}


@dataclass(frozen=True, repr=False)
class Result(Record):
    """A decision, its objective on fresh scenarios, and how far from optimal it can be.

    `gap` is `absolute_gap` over the smallest magnitude in the objective's interval, and None if
    that interval holds 0. Both are upper bounds at the confidence `objective.confidence`.

    Where a history is a sample, those figures are about its rows, and `out_of_sample` is the
    objective to expect on new data.
    """

    def save(self, path: PathLike) -> None:
        """Write a .json, .csv, .xlsx or .html file, whole or not at all."""
        writer = _writer_for(path)
        with writing(path):  # libraries use temporary files of their own
            content = writer(self)
        write_atomically(path, content)

    def to_frame(self) -> DataFrame:
        """The decision with the columns name, value, variable, index_1, index_2 and so on.

        The parts of the indices follow once more, under the names of their sets.
        """
        return table.frame(self)

    def plot(self) -> Figure:
        """A Matplotlib figure of the decision, the convergence and the objective's distribution."""
        return figure.draw(without_noise(self))

    def __getitem__(self, variable: Any) -> Any:
        """The value of a first-stage variable, or a pandas Series of them if it is indexed."""
        return values_of(self, variable)

    def __contains__(self, variable: Any) -> bool:
        name = getattr(variable, "name", variable)
        return any(name in (each.name, each.component) for each, _ in entries(self))

    __iter__ = None  # or Python would iterate by subscripts

    def __str__(self) -> str:
        return wording.text(without_noise(self))

    def __repr__(self) -> str:
        return f"<Result {self.status}: {wording.headline(without_noise(self))}>"

    def _repr_html_(self) -> str:
        return page.notebook_view(without_noise(self))


def load_result(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote as JSON."""
    if checked_path(path).suffix.lower() in WRITERS.keys() - {".json"}:
        raise DataError(f"Cannot load a result from {path}: only a .json file holds all of it.")
    return Result(**document.fields(document.read(path), path))


def check_output(path: PathLike) -> None:
    """Fail now if `Result.save(path)` would fail for its suffix or its place."""
    _writer_for(path)
    check_writable(path)


class UnknownVariable(ModelError, KeyError):
    """`result[key]` names no first-stage variable. It is a `KeyError` too."""

    def __str__(self) -> str:
        return str(self.args[0])


def values_of(record: Record, key: Any) -> Any:
    """Look up a first-stage variable's value, or a Series of them if it is indexed.

    `key` is a name, or a Pyomo variable, an element of one, a Reference or a slice.
    """
    if isinstance(key, str) and key in record.decision:
        return record.decision[key]
    if not isinstance(key, str) and not _is_slice(key) and not _is_indexed(key):
        return (
            values_of(record, key.name) if hasattr(key, "parent_block") else _unknown(record, key)
        )
    pairs = entries(record)
    if isinstance(key, str):
        own = [
            pair
            for pair in pairs
            if pair[0].name.startswith(f"{key}[") and "]." not in pair[0].name[len(key) :]
        ]
        chosen = [pair for pair in pairs if pair[0].component == key] or own
    else:
        names = {each.name for each in (key if _is_slice(key) else key.values())}
        chosen = [pair for pair in pairs if pair[0].name in names]
    if not chosen:
        return _unknown(record, key)
    return _series(record, chosen, key)


def _series(record: Record, chosen: list[tuple[Element, float]], key: Any) -> Any:
    import pandas

    first = chosen[0][0]
    indices, names = [element.index for element, _ in chosen], set_names(record, first)
    if len(set(indices)) < len(indices) or len(set(map(len, indices))) > 1:
        indices, names = [(element.name,) for element, _ in chosen], [""]
    elif not isinstance(key, str) or key != first.component:
        # The indices of the blocks that hold the variable go without saying.
        own = str(getattr(key, "name", key)) if not _is_slice(key) else ""
        inside = all(element.name.startswith(f"{own}[") for element, _ in chosen)
        outer = _outer_width(own, chosen) if inside else 0
        indices, names = [index[outer:] for index in indices], names[outer:]
    levels = [name or None for name in names]
    if len(levels) == 1:
        index = pandas.Index([index[0] for index in indices], name=levels[0], tupleize_cols=False)
    else:
        index = pandas.MultiIndex.from_tuples(indices, names=levels)
    return pandas.Series([value for _, value in chosen], index, name=first.component)


def _outer_width(name: str, chosen: list[tuple[Element, float]]) -> int:
    """Return how many parts of the indices the blocks in this name account for."""
    width = sum(part.partition("]")[0].count(",") + 1 for part in name.split("[")[1:])
    is_shared = len({element.index[:width] for element, _ in chosen}) == 1
    return width if is_shared and width < len(chosen[0][0].index) else 0


def _is_slice(key: Any) -> bool:
    return type(key).__name__ == "IndexedComponent_slice"


def _is_indexed(key: Any) -> bool:
    return bool(getattr(key, "is_indexed", bool)())


def _unknown(record: Record, key: Any) -> Any:
    name = (
        key
        if isinstance(key, str)
        else "That slice"
        if _is_slice(key)
        else str(getattr(key, "name", repr(key)))
    )
    known = list(dict.fromkeys(element.component for element, _ in entries(record)))
    raise UnknownVariable(
        f"{name} is not a first-stage variable. Among those are: "
        f"{listed(get_close_matches(name, known[:1000], n=3) or known)}. A second-stage variable "
        "or an Expression differs by scenario: ask program.evaluate(result, of=...) for its mean."
    )


def _writer_for(path: PathLike) -> Writer:
    """Return the function that writes the format that the path's suffix names."""
    writer = WRITERS.get(checked_path(path).suffix.lower())
    if writer is None:
        raise DataError(f"Cannot write {path}: the name must end in one of {', '.join(WRITERS)}.")
    return writer
