"""The efficient frontier between the mean and CVaR."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyscpb.results import charts, digits, wording
from pyscpb.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SIZE = (6.0, 4.2)  # inches


class Frontier(list[Result]):
    """A result for each weight of CVaR, in the order in which the weights were given."""

    def to_frame(self) -> DataFrame:
        """Return a row for each weight: its risk figures, its gap and status, and its decision."""
        import pandas

        figures = pandas.DataFrame(self._figures())
        decisions = pandas.DataFrame([result.decision for result in self])
        return figures.join(decisions.rename(columns={name: f"{name}_" for name in figures}))

    def plot(self) -> Figure:
        """Return a Matplotlib figure of the mean against CVaR, with the intervals of both."""
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(figsize=_SIZE, layout="constrained")
        rows = sorted(self._figures(), key=lambda row: row["weight"])
        points = [(row["cvar"], row["mean"]) for row in rows]
        axes.plot(*zip(*points, strict=True), marker="o", color=charts.BLUE)
        for risk in filter(None, (result.risk for result in self)):
            axes.hlines(risk.mean.mean, risk.cvar.low, risk.cvar.high, color=charts.PALE)
            axes.vlines(risk.cvar.mean, risk.mean.low, risk.mean.high, color=charts.PALE)
        for row, point in zip(rows, points, strict=True):
            axes.annotate(
                digits.number(row["weight"], 3), point, (5, 5), textcoords="offset points"
            )
        noun, level = wording.noun(self[0]), self[0].settings["risk"]["level"]
        axes.set(
            title="Efficient frontier, by the weight of CVaR",
            xlabel=f"CVaR: mean {noun} in the worst {digits.number(100 * (1 - level))}%",
            ylabel=f"Expected {noun}",
        )
        return figure

    def _figures(self) -> list[dict[str, Any]]:
        return [
            {
                "weight": result.settings["risk"]["weight"],
                **{name: each.mean for name, each in vars(result.risk).items()},
                "objective": result.objective.mean,
                "gap": result.gap,
                "status": result.status,
            }
            for result in self
        ]
