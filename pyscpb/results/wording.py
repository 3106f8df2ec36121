"""A result in plain words, the same on a terminal, in a workbook and on a page."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

from pyscpb.core.errors import listed
from pyscpb.results import digits, samples
from pyscpb.results.escaping import printable
from pyscpb.results.record import Estimate, Record, Status, entries

SHOWN = 20  # values of a decision that fit on a screen beside the rest
ALIGNED = 48  # a longer name sticks out rather than push every value to the right
ROUNDING_GAP = 1e-6  # a gap below the solvers' own tolerances is no gap
SLOPES, RIVALS = "slopes", "rivals"  # the keys in `details` of a policy's slopes, VSS and EVPI
UNCOVERED = "uncovered"  # the key in `details` of the note that no decision covers every scenario
UNSEARCHED = "unsearched"  # and that of the flag that the decision is only a start
UNCONFIRMED = "unconfirmed"  # and that of the constraints that the decision may not meet
NESTED = "mean_beside_nested_risk"  # and that of the mean, if the objective is a nested risk
MEAN = "mean_beside_risk"  # and that of the mean, under another measure than a mean plus CVaR
POLICY_HINT = "Later decisions follow what is observed: see decide() and simulate()."
_MEANINGS = {
    "ChiSquared": " (the worst mean under any probabilities within that chi-squared distance of "
    "the given ones)"
}
MEASURES = {"mean": "mean", "cvar": "CVaR", "chance": "probability", "shortfall": "mean shortfall"}
_SENSES = {"<=": "at most", ">=": "at least", "==": "exactly"}
_CONSTRAINTS_SHOWN, _GROUPS_SHOWN, _FIGURES_SHOWN = 6, 12, 6
_OFTEN = 0.01  # of the scenarios; a decision that fails in more says so first

OUTCOMES: dict[Status, str] = {
    "gap_reached": "Reached the requested gap",
    "optimal": "Solved exactly",
    "finished": "The method ran to its end",
    "sample_limit": "Stopped at the sample limit",
    "time_limit": "Stopped at the time limit",
    "interrupted": "Interrupted",
}


def noun(record: Record) -> str:
    return "profit" if record.sense == "maximize" else "cost"


def subject(record: Record) -> str:
    """What the objective measures."""
    is_adjusted = record.settings.get("risk") or NESTED in record.details
    return f"{'Risk-adjusted' if is_adjusted else 'Expected'} {noun(record)}"


def answer(record: Record) -> str:
    """Return the word for what the run found: "decision" or "policy"."""
    return "policy" if record.policy else "decision"


def amount(record: Record) -> str:
    """Return the objective with its interval, as text."""
    return digits.interval(record.objective.mean, record.objective.low, record.objective.high)


def confidence(record: Record) -> str:
    return f"{digits.percent(record.objective.confidence, up=False)} confidence"


def is_exact(record: Record) -> bool:
    """Tell whether the problem was solved to optimality, within the solvers' tolerances."""
    return record.status == "optimal" and (record.gap or 0.0) <= ROUNDING_GAP


def is_cut_short(record: Record) -> bool:
    return record.status in ("sample_limit", "time_limit", "interrupted")


def is_conditional(record: Record) -> bool:
    """Tell whether the figures count only the scenarios that are feasible."""
    return record.infeasibility is not None or record.objective.infeasible > 0


def is_unvalued(record: Record) -> bool:
    """Tell whether the run ended before it could estimate the objective on any scenario."""
    return math.isnan(record.objective.mean) and not record.objective.infeasible


def has_interval(record: Record) -> bool:
    objective = record.objective
    finite = digits.finite(objective.mean, objective.low, objective.high)
    return finite and objective.low < objective.high


def distance(record: Record) -> str | None:
    """The bound on the distance to the optimum: relative where there is one, or else absolute."""
    if record.gap is not None and math.isfinite(record.gap):
        return digits.percent(record.gap)
    if record.absolute_gap is not None and math.isfinite(record.absolute_gap):
        return digits.bound(record.absolute_gap)
    return None


def is_uncovered(record: Record) -> bool:
    """Tell whether a tail of some distribution leaves every decision infeasible."""
    return isinstance(record.details.get(UNCOVERED), str)


def warning(record: Record) -> str | None:
    """Return the sentence that says why the decision is unfit for use, if it is."""
    if is_uncovered(record):
        return _one_line(record.details[UNCOVERED])
    faults = []
    if record.details.get(UNSEARCHED):
        faults.append(
            "was not optimised, since the run ended before the search improved on its start"
        )
    if is_unvalued(record):
        faults.append("was not valued, since there was no time to solve even a few scenarios")
    if isinstance(names := record.details.get(UNCONFIRMED), list) and names:
        faults.append(
            f"is not confirmed to meet {printable(listed([str(name) for name in names]))}"
        )
    elif missed := samples.missed_on_new_data(record):
        faults.append(f"keeps the limit of {missed} on the history, but will not on new data")
    if (share := record.objective.infeasible) > _OFTEN:
        faults.append(f"is infeasible in {digits.percent(share)} of the scenarios tried")
    return f"This {answer(record)} {', and it '.join(faults)}." if faults else None


def opening(record: Record) -> list[str]:
    """The first lines of a result: its warning if it has one, then its figures."""
    return [line for line in (warning(record), _on_new_data(record), _figures(record)) if line]


def headline(record: Record) -> str:
    """The opening as one line."""
    return " ".join(opening(record))


def _on_new_data(record: Record) -> str | None:
    """`On new data: expected profit 68,000 ± 9,000 with 95% confidence.`"""
    if (found := record.out_of_sample) is None:
        return None
    line = f"On new data: {subject(record).lower()} {amount_of(found)}"
    if digits.finite(found.low, found.high) and found.low < found.high:
        line += f" with {confidence(record)}"
    if found.infeasible:
        line += f" where feasible, and infeasible in {digits.percent(found.infeasible)} of cases"
    return f"{line}."


def _figures(record: Record) -> str:
    """`Expected cost 254,312 ± 9, within 0.1% of optimal with 95% confidence`."""
    start = f"{subject(record)} {amount(record)}"
    if rows := samples.history(record):
        start = f"On {rows}: {subject(record).lower()} {amount(record)}"
    if is_conditional(record) and not math.isnan(record.objective.mean):
        start += " where feasible"
    if is_exact(record):
        return f"{start}, {'their' if rows else 'the exact'} optimum"
    if (gap := distance(record)) is not None:
        return f"{start}, within {gap} of optimal with {confidence(record)}"
    if has_interval(record):
        start += f" with {confidence(record)}"
    if is_uncovered(record):
        return start
    return f"{start}; the distance to the optimum is not known"


def ending(record: Record) -> str:
    """Return the status in words."""
    if is_uncovered(record) and record.status == "finished":
        return "Ended without a gap"
    if record.status == "optimal" and samples.history(record):
        return "Solved on the history"
    if record.status == "finished" and samples.chosen_way(record):
        return "Chosen for new data"
    return OUTCOMES[record.status]


def outcome(record: Record) -> str:
    """How the run ended, and what it took."""
    if record.method == "certify" and record.status == "finished":
        if is_uncovered(record):
            return f"The given decision has no gap (seed {record.seed})."
        return f"The given decision does not meet the requested gap (seed {record.seed})."
    return (
        f"{ending(record)} after {record.samples:,} samples and "
        f"{digits.number(round(record.seconds, 2), 3)} s "
        f"(method {printable(record.method)}, seed {record.seed})."
    )


def remarks(record: Record) -> list[str]:
    """What a reader must know beside the headline."""
    lines = []
    if record.settings.get("risk"):
        lines.append(_risk_remark(record))
    if isinstance(mean := record.details.get(NESTED), float):
        measure = nested_measure(record.settings.get("nested_risk"))
        lines.append(
            f"The risk-adjusted {noun(record)} is {measure}. The expected {noun(record)} is "
            f"{digits.number(mean)}."
        )
    if is_conditional(record):
        what = (
            "is conditional: it counts"
            if is_uncovered(record)
            else "and the gap are conditional: they count"
        )
        stage = "each stage" if record.policy else "the second stage"
        line = f"The {noun(record)} {what} only the scenarios in which {stage} is feasible."
        if share := record.objective.infeasible:
            line += f" It was infeasible in {digits.percent(share)} of those tried."
        if record.infeasibility is not None:
            line += (
                f" The chance that it is infeasible is at most "
                f"{digits.percent(record.infeasibility)}, with {confidence(record)}."
            )
        lines.append(line)
    lines += samples.remarks(record, answer(record))
    return lines + [note for note in map(_one_line, record.notes) if note != warning(record)]


def nested_measure(risk: dict[str, Any] | None) -> str:
    """Name the stored risk measure of a multistage solve."""
    return f"nested {_as_called(risk) if risk and 'measure' in risk else 'CVaR'}"


def _as_called(risk: dict[str, Any]) -> str:
    """Write a stored measure as the call that made it, with its meaning if that is known."""
    arguments = ", ".join(f"{name}={value:g}" for name, value in risk["parameters"].items())
    call = printable(f"{risk['measure']}({arguments})")
    return call + _MEANINGS.get(risk["measure"], "")


def _risk_remark(record: Record) -> str:
    risk, what = record.settings["risk"], noun(record)
    if "measure" in risk:
        line = f"The risk-adjusted {what} is {_as_called(risk)}."
        if isinstance(expected := record.details.get(MEAN), float):
            line += f" The expected {what} is {digits.number(expected)}."
        return line
    tail = (
        f"the average {what} in the worst {digits.number(100 * (1 - risk['level']))}% of "
        "scenarios (CVaR)"
    )
    tail = f"the {what} in the worst scenario" if risk["level"] == 1 else tail
    mean_weight, weight = risk.get("mean_weight", 1), risk["weight"]
    terms = (
        [f"{digits.number(mean_weight)} times " * (mean_weight != 1) + f"the expected {what}"]
        if mean_weight
        else []
    )
    terms.append(
        tail if weight == 1 and not mean_weight else f"{digits.number(weight)} times {tail}"
    )
    line = f"The risk-adjusted {what} is {' plus '.join(terms)}."
    if record.risk is None or math.isnan(record.risk.mean.mean):
        return line
    mean, cvar, var = (amount_of(each) for each in vars(record.risk).values())
    line += f" {'On the history, the' if samples.history(record) else 'The'} expected {what}"
    if risk["level"] == 1:
        return f"{line} is {mean}, and the worst is {cvar}."
    return f"{line} is {mean}, CVaR is {cvar}, and that tail begins at {var}."


def amount_of(estimate: Estimate) -> str:
    """Format an estimate, without its interval if that is within the solvers' tolerances."""
    if estimate.high - estimate.low <= ROUNDING_GAP * abs(estimate.mean):
        return digits.number(estimate.mean)
    return digits.interval(estimate.mean, estimate.low, estimate.high)


def constraint_rows(record: Record) -> list[tuple[str, str, str, str, str]]:
    """Return each constraint's name, measure, level reached, limit and multiplier, as text.

    Those with a nonzero multiplier come first.
    """
    rows = []
    for name, each in sorted(record.constraints.items(), key=lambda pair: not pair[1].price):
        measure = MEASURES[each.kind] + ("" if each.level is None else f" at {each.level:g}")
        reached = amount_of(each.estimate)
        if (new := each.out_of_sample) is not None:  # its ends are held against the limit
            ends = digits.interval(new.mean, new.low, new.high, lopsided=0.0)
            reached = f"{ends} on new data and {reached} on the history"
        price = "none" if each.price is None else digits.number(each.price, 3)
        rows.append(
            (
                printable(name),
                measure,
                reached,
                f"{_SENSES[each.sense]} {digits.number(each.limit)}",
                price,
            )
        )
    return rows


def constraint_lines(record: Record) -> list[str]:
    """Return a line of text for each of the first few constraints."""
    rows = constraint_rows(record)
    lines = [
        f"Constraint {name}: {measure} {reached}, limit {limit}, price {price}"
        for name, measure, reached, limit, price in rows[:_CONSTRAINTS_SHOWN]
    ]
    more = len(rows) - len(lines)
    return lines + [f"... {more:,} more; see .constraints"] * (more > 0)


def _one_line(note: str) -> str:
    return printable(" ".join(note.split()))


def excerpt(record: Record) -> tuple[list[tuple[str, str]], str]:
    """Names and values that fit on a screen, and a line about those left out, if any are."""
    shown = list(record.decision.items())
    if sum(value != 0 for _, value in shown) > SHOWN and any(
        element.index for element, _ in entries(record)
    ):
        return _by_variable(record)
    if len(shown) > SHOWN:
        shown = [(name, value) for name, value in shown if value][:SHOWN]
    rows = [(printable(name), digits.number(value)) for name, value in shown]
    hidden = len(record.decision) - len(shown)
    if not hidden:
        return rows, ""
    zeros = sum(value == 0 for value in record.decision.values())
    kind = ", all zero" if zeros == hidden else f", {zeros:,} of them zero" if zeros else ""
    return rows, f"... {hidden:,} not shown{kind}; see .decision or save the result"


def _by_variable(record: Record) -> tuple[list[tuple[str, str]], str]:
    groups: dict[str, list[float]] = {}
    for element, value in entries(record):
        groups.setdefault(element.component, []).append(value)
    rows = [(printable(name), summary_of(values)) for name, values in groups.items()]
    more = f"{len(rows) - _GROUPS_SHOWN:,} more variables; " * (len(rows) > _GROUPS_SHOWN)
    return rows[:_GROUPS_SHOWN], f"... {more}see result[name] or .decision, or save the result"


def summary_of(values: list[float]) -> str:
    """Sum up a variable in a line, as in `1,200 values, 310 not zero: 0.5 to 71, total 23,456`."""
    used = [value for value in values if value]
    if len(values) == 1:
        return digits.number(values[0])
    if set(used) <= {1.0}:
        return f"{len(values):,} values, " + (f"{len(used):,} of them 1" if used else "all zero")
    span = " to ".join(dict.fromkeys(digits.number(end, 4) for end in (min(used), max(used))))
    count = f", {len(used):,} not zero" * (len(used) < len(values))
    return (
        f"{len(values):,} values{count}: {span}, total "
        f"{digits.number(math.fsum(used) if digits.finite(*used) else math.nan)}"
    )


def figure_lines(record: Record) -> list[str]:
    """The parts of the objective and the indicators, as far as they fit beside the rest."""
    lines = []
    for title, figures in (("Parts", record.parts), ("Indicators", record.indicators)):
        shown = [
            f"{printable(name)} {amount_of(each)}"
            for name, each in islice(figures.items(), _FIGURES_SHOWN)
        ]
        more = f"; {len(figures) - len(shown):,} more" * (len(figures) > len(shown))
        lines += [f"{title}: {'; '.join(shown)}{more}"] if shown else []
    return lines


def text(record: Record) -> str:
    """What `print(result)` shows."""
    rows, rest = excerpt(record)
    left = min(max((len(name) for name, _ in rows), default=0), ALIGNED)
    right = max((len(value) for _, value in rows), default=0)
    lines = [*opening(record), outcome(record)]
    right = 0 if any(" values" in value for _, value in rows) else right
    lines += [f"  {name:<{left}}  {value:>{right}}" for name, value in rows]
    lines += [f"  {rest}"] if rest else []
    lines += [POLICY_HINT] if record.policy else []
    lines += figure_lines(record) + constraint_lines(record)
    lines += [f"Note: {remark}" for remark in remarks(record)]
    return "\n".join(lines)
