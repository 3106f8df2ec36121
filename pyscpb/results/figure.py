"""Drawing with Matplotlib: a result as a figure, and a chart as SVG for the report."""

from __future__ import annotations

import html
import io
import math
import textwrap
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyscpb.core.errors import denoised
from pyscpb.results import charts, digits, wording
from pyscpb.results.escaping import printable
from pyscpb.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL = (4.8, 4.2)  # inches
FANS = 2  # the report has them all
LABEL = 32  # characters; a longer name leaves no room for its bar
TITLE_ROOM = 48  # characters of a title above each panel
AXIS_ROOM = 48  # characters along the x axis
MOST_TICKS = 6
TICK_DIGITS = 12  # enough to tell the ticks apart on any axis that is not flat
FLAT_MARGIN = 0.04  # around a flat line, as a share of its value
DOTTED = 40  # a line with more points than this shows no dots

# Matplotlib would read a name with two dollar signs as mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
REPORT_STYLE = {
    # A page scales the chart as a whole, and at this size a phone still shows legible type.
    "figure.figsize": (6.0, 2.8),
    "font.size": 10.5,
    "font.sans-serif": ["DejaVu Sans"],
    "svg.fonttype": "none",  # text stays text, for the browser to draw
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "ytick.left": False,
    "grid.color": "#e3e8ee",
    "axes.edgecolor": "#8795a5",
    **dict.fromkeys(("axes.labelcolor", "xtick.color", "ytick.color"), "#52606f"),
}


def draw(record: Record) -> Figure:
    """Return a figure with panels for the decision or the first fans, and for the other charts."""
    from matplotlib import pyplot

    shown = [chart for chart in (charts.convergence(record), charts.distribution(record)) if chart]
    shown = [*charts.fans(record)[:FANS], *shown]
    has_decision = not (record.policy and shown)
    panels = has_decision + len(shown)
    figure, (axes,) = pyplot.subplots(
        1, panels, figsize=(PANEL[0] * panels, PANEL[1]), layout="constrained", squeeze=False
    )
    figure.suptitle(textwrap.fill(wording.headline(record), TITLE_ROOM * panels), **AS_TEXT)
    if has_decision:
        _draw_decision(axes[0], record)
    for panel, chart in zip(axes[int(has_decision) :], shown, strict=True):
        _draw_chart(panel, chart)
        panel.set_title(textwrap.fill(chart.title, TITLE_ROOM), **AS_TEXT)
        panel.legend()
    return figure


def svg(chart: charts.Chart) -> str:
    """Return the chart as an element of a page, without its title and legend.

    It is the same whatever the user's settings of Matplotlib, and leaves those as they are.
    """
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.StringIO()
    # The salt replaces a random one in the elements' ids, so that a report can be reproduced.
    settings: list[Any] = ["default", REPORT_STYLE, {"svg.hashsalt": chart.title}]
    with style.context(settings), warnings.catch_warnings():
        # Matplotlib only measures the text. The browser has fonts for other scripts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(layout="constrained")
        _draw_chart(figure.subplots(), chart)
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file, format="svg", metadata=no_metadata)
    _, _, element = file.getvalue().partition("<svg ")
    return f'<svg role="img" aria-label="{html.escape(chart.title)}" {element}'


def _draw_decision(axes: Axes, record: Record) -> None:
    values = [pair for pair in record.decision.items() if math.isfinite(pair[1])]
    title = "Decision"
    if len(values) > wording.SHOWN:
        title += f": the {wording.SHOWN} largest of {len(values):,}"
        values = sorted(values, key=lambda pair: -abs(pair[1]))[: wording.SHOWN]
    places = range(len(values))
    axes.barh(places, [value for _, value in values], color=charts.BLUE)
    axes.set_yticks(places, [_label(name) for name, _ in values], **AS_TEXT)
    axes.invert_yaxis()
    axes.set_title(title)


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= LABEL else f"{text[: LABEL // 2 - 1]}…{text[-LABEL // 2 :]}"


def _draw_chart(axes: Axes, chart: charts.Chart) -> None:
    if chart.bars:
        left, right, height = np.transpose(chart.bars)
        axes.bar(left, height, right - left, align="edge", color=charts.PALE, edgecolor="white")
    for band in chart.bands:
        x, low, high = zip(*band.points, strict=True)
        axes.fill_between(x, low, high, color=band.colour, linewidth=0, label=band.label)
    for line in chart.lines:
        x, y = zip(*line.points, strict=True)
        dot = "." if len(x) <= DOTTED else ""
        axes.plot(x, y, marker=dot, color=line.colour, label=line.label)
    for marker in chart.markers:
        axes.axvline(marker.x, linestyle="--", color=marker.colour, label=marker.label)
    axes.set_xlabel(chart.x_label)
    axes.set_ylabel(_label(chart.y_label), **AS_TEXT)
    _draw_ticks(axes, chart)


def _draw_ticks(axes: Axes, chart: charts.Chart) -> None:
    """Write numbers in full, and as many of them or of the names as fit side by side."""
    low, high = axes.get_ylim()
    if charts.is_flat(low, high):  # the ticks would all read the same
        axes.set_ylim(low - FLAT_MARGIN * abs(low), high + FLAT_MARGIN * abs(high))
    if chart.logarithmic:
        axes.set_xscale("log")
        axes.minorticks_off()
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(partial(_tick_label, size=np.abs(axis.get_view_interval()).max()))
    names = [_label(name) for name in chart.x_names]
    labels = names or [tick.get_text() for tick in axes.get_xticklabels()]
    room = max(AXIS_ROOM // (max(map(len, labels)) + 2), 1)
    if names:
        step = math.ceil(len(names) / room)
        axes.set_xticks(range(0, len(names), step), names[::step], **AS_TEXT)
    elif not chart.logarithmic:
        axes.locator_params(axis="x", nbins=min(room, MOST_TICKS))


def _tick_label(value: float, _place: int | None, size: float) -> str:
    return digits.number(denoised(value, size), TICK_DIGITS)
