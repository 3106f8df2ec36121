"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyscpb.common.files import PathLike
from pyscpb.results import figure, formats, lookup, page, table, wording
from pyscpb.results.noise import without_noise
from pyscpb.results.record import Estimate, Progress, Record, Status, entries

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Estimate", "Progress", "Result", "Status"]


@dataclass(frozen=True, repr=False)
class Result(Record):
    """A decision, its objective on fresh scenarios, and how far from optimal it can be.

    `gap` is `absolute_gap` over the smallest magnitude in the objective's interval, and None if
    that interval holds 0. Both are upper bounds at the confidence `objective.confidence`.
    """

    def save(self, path: PathLike) -> None:
        """Write a .json, .csv, .xlsx or .html file, whole or not at all."""
        formats.save(self, path)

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
        return lookup.values_of(self, variable)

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
