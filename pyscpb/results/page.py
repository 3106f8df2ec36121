"""A result as HTML: one page that needs no other file, and a short view for notebooks."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from importlib import resources

from pyscpb.results import charts, digits, figure, samples, wording
from pyscpb.results.escaping import escape, folded, label, section, tag
from pyscpb.results.grids import DecisionWriter, bar
from pyscpb.results.noise import without_noise
from pyscpb.results.record import Estimate, Record

_SHOWN_OF_EACH = 8  # component's binding rows
_MOST_ROWS = 2000  # of any of these tables
_STAGES = {"first stage": "Decided now", "second stage": "Depends on the scenario"}

# The page has no script and fetches nothing, and tells the browser so.
POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def write(record: Record) -> bytes:
    """Return the content of the HTML report."""
    record = without_noise(record)
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
    decision = DecisionWriter(record).parts()
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        tag("title", "Decision report: {} {}".format(*_objective_cards(record)[0])),
        f"<style>\n{style}</style>\n</head>\n<body>\n<main>",
        '<div class="kicker">Decision report</div>',
        tag("h1", wording.opening(record)[0]),
        _cards(record),
        section("Keep in mind", [tag("p", line) for line in wording.remarks(record)], "caution"),
        section(f"The parts of the expected {wording.noun(record)}", breakdown(record)),
        section("The decision now", decision) if record.policy else "",
        section("Beside other ways to plan", rivals(record)),
        *map(_chart, charts.fans(record)),
        *map(_chart, charts.slopes(record)),
        section("Indicators", indicators(record)),
        section("Service levels and risk limits", limits(record)),
        "" if record.policy else section("The decision", decision),
        section("What holds the decision back", binding(record)),
        section("What this means", [tag("p", line) for line in _explanation(record)]),
        _chart(charts.distribution(record)),
        _chart(charts.convergence(record)),
        f"<footer>{tag('p', wording.outcome(record))}{tag('p', versions)}</footer>",
        "</main>\n</body>\n</html>\n",
    ]
    return "\n".join(part for part in parts if part).encode()


def notebook_view(record: Record) -> str:
    """Return a short HTML view. It has no style sheet, which would restyle the whole notebook."""
    rows, rest = wording.excerpt(record)
    cells = "".join(
        f'<tr><td style="text-align:left">{escape(name)}</td>{tag("td", value)}</tr>'
        for name, value in rows
    )
    lines = [
        line
        for line in (
            rest,
            *wording.figure_lines(record),
            *wording.constraint_lines(record),
            *wording.remarks(record),
        )
        if line
    ]
    return (
        # The classes keep MathJax away from names with dollar signs.
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{tag('strong', wording.headline(record))}<br>{escape(wording.outcome(record))}</p>"
        f"<table>{cells}</table>{''.join(tag('p', line) for line in lines)}</div>"
    )


def breakdown(record: Record) -> list[str]:
    """Return the tables of the objective by part, and by stage unless one stage is all of it."""
    parts = []
    if record.parts:
        parts.append(_shares([(label(record, name), each) for name, each in record.parts.items()]))
    if record.stages and all(
        each.mean and math.isfinite(each.mean) for each in record.stages.values()
    ):
        rows = [
            (f"{escape(_STAGES.get(name, ''))} {tag('small', name)}", each)
            for name, each in record.stages.items()
        ]
        parts += [tag("h3", "By stage")] * bool(parts) + [_shares(rows)]
    return parts


def _shares(rows: list[tuple[str, Estimate]]) -> str:
    sizes = [abs(each.mean) for _, each in rows if math.isfinite(each.mean)]
    has_one_sign = len({each.mean > 0 for _, each in rows if each.mean}) == 1 and sum(sizes) > 0
    lines = []
    for name, each in rows[:_MOST_ROWS]:
        share = f"{abs(each.mean) / sum(sizes):.1%}" if has_one_sign else ""
        more = tag("td", share, "share") + bar(each.mean, max(sizes, default=0.0))
        lines.append(_row(name, wording.amount_of(each), more=more))
    return "\n".join(['<table class="figures">', *lines, "</table>"])


def rivals(record: Record) -> list[str]:
    """Return the table of a policy beside planning anew and hindsight, if those were valued."""
    with suppress(LookupError, TypeError, ValueError):  # `details` of a file may hold anything
        found, way = record.details[wording.RIVALS], 1 if record.sense == "minimize" else -1
        own, lines = float(found["policy"]), []
        for name, key, sign in (
            ("Planning anew for the mean", "vss", way),
            ("Hindsight", "evpi", -way),
        ):
            mean, low, high = (sign * float(each) for each in found[key])
            excess = Estimate(mean, min(low, high), max(low, high), record.objective.confidence)
            amounts = digits.number(own + mean, 5), "+" * (mean > 0) + wording.amount_of(excess)
            endless = "Can fail" if key == "vss" else "Without limit"
            lines.append(_row(name, *(amounts if math.isfinite(mean) else (endless, ""))))
        lines.insert(1, _row("This policy", digits.number(own, 5), ""))
        aside = (
            f"All are valued on the same {int(found['paths']):,} paths. Planning anew solves the "
            "rest of the horizon in each period for the forecast. Hindsight knows the whole path, "
            "which nobody does."
        )
        head = _head("", wording.subject(record), "Difference")
        return [*_tables(head, lines, []), tag("p", aside, "aside")]
    return []


def indicators(record: Record) -> list[str]:
    """Return the table of the indicators' means."""
    lines = [
        _row(label(record, name, _component(name)), wording.amount_of(each))
        for name, each in list(record.indicators.items())[:_MOST_ROWS]
    ]
    if not lines:
        return []
    return [
        *_tables("", lines[: wording.SHOWN], lines[wording.SHOWN :]),
        tag("p", "Each is a mean over the scenarios.", "aside"),
    ]


def limits(record: Record) -> list[str]:
    """Return the table of service levels and risk limits, with their multipliers."""
    lines = [
        _row(label(record, name, _component(name)), f"{measure} {reached}", limit, price)
        for name, measure, reached, limit, price in wording.constraint_rows(record)[:_MOST_ROWS]
    ]
    if not lines:
        return []
    head = _head("Constraint", "Reached", "Limit", "Price")
    return [*_tables(head, lines[: wording.SHOWN], lines[wording.SHOWN :]), _meaning(record)]


def binding(record: Record) -> list[str]:
    """Return the table of binding first-stage rows, with each component's largest duals first.

    Duals of different components have different units, and are not compared.
    """
    groups: dict[str, list[tuple[str, float]]] = {}
    for name, dual in record.duals.items():
        if dual and math.isfinite(dual):
            groups.setdefault(_component(name), []).append((name, dual))
    shown: list[str] = []
    rest: list[str] = []
    for component, rows in groups.items():
        for place, (name, dual) in enumerate(
            sorted(rows, key=lambda row: -abs(row[1]))[:_MOST_ROWS]
        ):
            line = _row(label(record, name, component), digits.number(dual, 3))
            (shown if place < _SHOWN_OF_EACH and len(shown) < wording.SHOWN else rest).append(line)
    return (
        [*_tables(_head("Constraint", "Price"), shown, rest[:_MOST_ROWS]), _meaning(record)]
        if shown
        else []
    )


def _meaning(record: Record) -> str:
    subject = wording.subject(record).lower()
    return tag(
        "p",
        f"A price is the change in the {subject} for each unit by which the limit rises.",
        "aside",
    )


def _row(name: str, *values: str, more: str = "") -> str:
    """`name` and `more` are HTML already."""
    return f"<tr><td>{name}</td>{''.join(tag('td', each, 'value') for each in values)}{more}</tr>"


def _head(first: str, *others: str) -> str:
    return f"<tr>{tag('th', first)}{''.join(tag('th', title, 'value') for title in others)}</tr>"


def _tables(head: str, shown: list[str], rest: list[str]) -> list[str]:
    first, more = (
        "\n".join(['<table class="figures">', head, *rows, "</table>"]) for rows in (shown, rest)
    )
    return [first, folded(f"Further rows ({len(rest):,})", more, "zeros")] if rest else [first]


def _component(name: str) -> str:
    return (
        re.sub(r"\[.*?\](?=\.|$| \()", "", name).removesuffix(" (lower)").removesuffix(" (upper)")
    )


def _objective_cards(record: Record) -> list[tuple[str, str, bool]]:
    """Return the objective's title, its value and whether it needs caution, on new data first."""
    subject, is_conditional = wording.subject(record), wording.is_conditional(record)
    if samples.history(record) is None:
        return [(subject, wording.amount(record), is_conditional)]
    if (new := record.out_of_sample) is None:
        return [(f"{subject} on the history", wording.amount(record), True)]
    return [
        (f"{subject} on new data", wording.amount_of(new), new.infeasible > 0),
        (f"{subject} on the history", wording.amount(record), is_conditional),
    ]


def _cards(record: Record) -> str:
    gap = wording.distance(record)
    exact = wording.is_exact(record)
    cards = [
        *_objective_cards(record),
        (
            f"Distance from the best {'on the history' if samples.history(record) else 'possible'}",
            "Zero" if exact else "Not known" if gap is None else f"At most {gap}",
            not exact and gap is None,
        ),
        (
            "Status",
            wording.ending(record),
            wording.is_cut_short(record) or wording.warning(record) is not None,
        ),
    ]
    boxes = "".join(
        f'<div class="card{" caution" if caution else ""}">'
        f"{tag('span', label)}{tag('strong', value)}</div>"
        for label, value, caution in cards
    )
    return f'<div class="cards">{boxes}</div>'


def _explanation(record: Record) -> list[str]:
    objective, subject = record.objective, wording.subject(record).lower()
    confidence, answer = wording.confidence(record), wording.answer(record)
    lines, rows = [], samples.history(record)
    if record.out_of_sample is not None:
        lines.append(
            f"The {answer} was fitted to {rows}, so it does better on them than it will on new "
            "data. The figure for new data comes from solving without some rows, and trying the "
            "outcome on those. More rows would narrow its interval."
        )
    if rows:
        lines.append("Figures that are not marked as for new data are about the history.")
    if wording.has_interval(record):
        low, high = digits.ends(objective.low, objective.high)
        tested = f"{objective.samples:,} scenarios" if objective.samples else "scenarios"
        lines.append(
            f"With {confidence}, the {subject} of this {answer} is between {low} and {high}. "
            f"It was measured on {tested} that played no part in choosing the {answer}. This is "
            "the precision of an average; a single outcome can differ by far more."
        )
    elif not digits.finite(objective.mean, objective.low, objective.high):
        lines.append(f"The run gave no reliable estimate of the {subject} of this {answer}.")
    if wording.is_exact(record):
        start = f"On {rows}," if rows else "Every scenario was taken into account, and"
        lines.append(f"{start} no {answer} has a better {subject}.")
    elif wording.is_uncovered(record):
        lines.append(
            "The model as it is written has no best decision. This one covers the scenarios that "
            "the search happened to draw, and more draws would move it further."
        )
    elif (gap := wording.distance(record)) is None:
        lines.append(
            f"The run gave no bound on how much another {answer} could improve the {subject}."
        )
    else:
        if gap.endswith("%") and record.absolute_gap is not None:
            gap = f"{digits.bound(record.absolute_gap)} ({gap})"
        verb = "raise" if record.sense == "maximize" else "lower"
        lines.append(
            f"With {confidence}, no other {answer} can {verb} the {subject} by more than {gap}."
        )
    if wording.is_cut_short(record) and not wording.is_uncovered(record):
        lines.append(f"The run was stopped early. A longer one may find a better {answer}.")
    return lines


def _chart(chart: charts.Chart | None) -> str:
    if chart is None:
        return ""
    keys = [(line.colour, line.label) for line in chart.lines]
    keys += [(band.colour, band.label) for band in chart.bands[::-1]]
    keys += [(marker.colour, marker.label) for marker in chart.markers]
    legend = "".join(
        f'<span><i style="background:{colour}"></i>{escape(label)}</span>' for colour, label in keys
    )
    parts = [
        chart.caption and tag("p", chart.caption),
        figure.svg(chart),
        f'<div class="legend">{legend}</div>',
    ]
    return section(chart.title, parts, "chart")
