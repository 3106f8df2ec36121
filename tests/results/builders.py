"""Results made by hand, without a solve."""

import dataclasses
import math

import numpy as np
import scipy.stats

from pyscpb.core.stage.labels import Element
from pyscpb.results.record import Estimate, Progress
from pyscpb.results.result import Result

AWKWARD = [
    "<script>document.title='ran'</script>",
    '"><img src=x>',
    "=1+1",
    "'=1+1",
    "''-1",
    "'a.b'",
    "+x",
    "@x",
    "a,b",
    "a;=1+1;b",
    'say "so"',
    "Zürich",
    "two\nlines",
    "\tbell\x07\x00",
    " padded ",
    r"$\notacommand$",
    r"\u0041",
    "_x0041_",
    "#N/A",
    "007",
    "name",
    "\udc80",
]


def result(**changes):
    """The plan of a small utility, with everything that a full solve reports."""
    plan = {
        ("gas", 2030): 420.0,
        ("wind", 2030): 812.5,
        ("solar", 2030): 1 / 3,
        ("coal", 2030): 0.0,
    }
    variables = [Element(f"build[{kind},{year}]", "build", (kind, year)) for kind, year in plan]
    variables.append(Element("reserve", "reserve"))
    costs = scipy.stats.lognorm(s=0.2, scale=254_312 / math.exp(0.02))
    whole = Result(
        decision=dict(zip([v.name for v in variables], [*plan.values(), 55.0], strict=True)),
        objective=Estimate(254_312.0, 254_303.0, 254_321.0, samples=65_536),
        gap=0.001,
        absolute_gap=254.303,
        status="gap_reached",
        samples=25_600,
        seconds=3.21,
        percentiles=tuple(costs.ppf(np.clip(np.arange(101) / 100, 1e-5, 1 - 1e-5)).tolist()),
        history=tuple(
            Progress(100 * 2**k, 0.3 * k, 254_300 + 9e3 / 2**k, bound, "scpb")
            for k, bound in enumerate([None] * 6 + [252_900.0, 253_700.0, 254_058.0])
        ),
        settings={"gap": 0.001, "risk": None},
        versions={"pyscpb": "0.1.0"},
        variables=tuple(variables),
        details={"cycles": [1, 2, 5]},
    )
    return dataclasses.replace(whole, **changes)


def with_elements(elements, **changes):
    """A result in which the k-th element has the value (k + 1) / 7."""
    decision = {element.name: (k + 1) / 7 for k, element in enumerate(elements)}
    return result(decision=decision, variables=tuple(elements), **changes)


def awkward():
    """Each awkward text as a name, as the name of a variable, as an index and as a note."""
    elements = [Element(text, text, (text,)) for text in AWKWARD]
    return with_elements(elements, notes=tuple(AWKWARD), method=AWKWARD[0])


def unusual():
    """Results at the edge of what a solve returns, by name."""
    nan, inf = math.nan, math.inf
    cut = {"status": "interrupted", "gap": None, "absolute_gap": None}
    flat = (Progress(0, 0.0, 0.0, None, "start"),) * 2
    return {
        "bare": Result({"x": 1.0}, Estimate(2.0, 1.0, 3.0), None, None, "finished", 10),
        "no estimate": result(objective=Estimate(nan, nan, nan), percentiles=(nan,) * 101, **cut),
        "no interval": result(objective=Estimate(5.0, -inf, inf), percentiles=(), **cut),
        "no bound": result(
            gap=inf, absolute_gap=inf, history=(Progress(1, 0.0, inf, -inf, "x"),) * 3
        ),
        "flat": result(objective=Estimate(0.0, 0.0, 0.0), percentiles=(0.0,) * 101, history=flat),
        "tiny": result(
            objective=Estimate(2e-9, 1e-9, 3e-9), percentiles=tuple(k * 4e-11 for k in range(101))
        ),
        "huge": result(
            objective=Estimate(1e12, 1e12 - 9, 1e12 + 9),
            percentiles=tuple(1e12 + 100.0 * k for k in range(-50, 51)),
        ),
        "risky": result(
            sense="maximize", settings={"risk": {"level": 0.9, "weight": 0.5}}, infeasibility=0.002
        ),
        "long": with_elements([Element(f"x[{k}]", "x", (k,)) for k in range(50)]),
    }
