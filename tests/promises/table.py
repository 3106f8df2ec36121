"""The table of the promises: every route, crossed with every call and every hazard.

Each hazard has a file of tests, which `crossing` runs in all its cells but those in `ABSENT`.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import pytest

from pyscpb.multistage import solve as multistage
from pyscpb.multistage.rounds import Rounds
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.sa.two_stage import StochasticApproximation
from pyscpb.twostage.saa.routes import ROUTES
from pyscpb.twostage.service_levels.search import SampledSearch
from tests.programs import tuned
from tests.promises.reserves import Reserve, WorstQuarter

GAP, LOOSE_GAP, SAMPLES = 0.05, 1.0, 1024
CONFIDENCE = 0.9999  # since the suite checks some hundreds of intervals


@dataclass(frozen=True)
class Entry:
    """A route, with a `model` that it applies to and the `keywords` of `solve` that choose it.

    `runs` has the owner and the name of a function that only this route calls. An SAA route needs
    none: it is forced by its name. With `is_tight` false, its bound cannot reach `GAP`.
    """

    model: Reserve
    keywords: dict = field(default_factory=dict)
    runs: tuple | None = None
    is_tight: bool = True


WHOLE = Reserve(whole_stock=True, whole_recourse=True)
TREE, SDDP = {"method": "extensive"}, {"method": "sddp"}
ENTRIES = {
    # The routes of an SAA problem
    "risk-adjusted": Entry(Reserve(listed=True, risk=WorstQuarter())),
    "partitions": Entry(Reserve(whole_stock=True)),
    "extensive form": Entry(Reserve()),
    "branch and cut": Entry(Reserve(whole_stock=True)),
    "L-shaped": Entry(Reserve()),
    "relaxed partitions": Entry(WHOLE),
    "integer L-shaped": Entry(WHOLE),
    "integer extensive form": Entry(WHOLE),
    # The other ways with two stages
    "all scenarios": Entry(Reserve(listed=True), runs=(ExactMethod, "search")),
    "SCPB": Entry(
        Reserve(),
        {"method": "scpb1", "max_samples": 300},
        (StochasticApproximation, "search"),
        False,
    ),
    "expectation": Entry(Reserve(service="expectation"), runs=(SampledSearch, "run")),
    "CVaR": Entry(Reserve(service="CVaR"), runs=(SampledSearch, "run")),
    "chance": Entry(Reserve(service="chance"), runs=(SampledSearch, "run")),
    # Many stages
    "tree": Entry(Reserve(periods=2, listed=True), TREE, (multistage, "solve_whole")),
    "integer tree": Entry(
        replace(WHOLE, periods=2, listed=True), TREE, (multistage, "solve_whole")
    ),
    "SDDP": Entry(Reserve(periods=2), SDDP, (Rounds, "run")),
    "integer SDDP": Entry(replace(WHOLE, periods=2), SDDP, (Rounds, "run"), False),
}
CALLS = ("solve", "certify", "evaluate", "compare", "simulate", "decide")
HAZARDS = {
    "big-M": {"switch": True},
    "rare event": {"outage": 1e-5},
    "corner": {"must_serve": True},
    "deadline": {},
    "Ctrl-C": {},
}


@dataclass(frozen=True)
class Absent:
    """Cells that do not exist. test_table.py shows that the product has none of them."""

    reason: str
    routes: tuple = tuple(ENTRIES)
    calls: tuple = CALLS
    hazards: tuple = tuple(HAZARDS)

    def covers(self, route, call, hazard):
        return route in self.routes and call in self.calls and hazard in self.hazards


MANY_STAGES = tuple(name for name, entry in ENTRIES.items() if entry.model.periods > 1)
TWO_STAGES = tuple(name for name in ENTRIES if name not in MANY_STAGES)
ABSENT = {
    "decide": Absent("two stages have no policy to follow", TWO_STAGES, ("decide",)),
    "certify": Absent("a policy is certified only by its own solve", MANY_STAGES, ("certify",)),
    "time_limit": Absent("only solve and certify take one", calls=CALLS[2:], hazards=("deadline",)),
    "L-shaped": Absent("a switch is an integer", ("L-shaped",), hazards=("big-M",)),
    "SCPB": Absent("a switch is an integer", ("SCPB",), hazards=("big-M",)),
}


def crossing(hazard, *calls):
    """Parametrise a test by `case` and `call`, over a hazard's cells for these or all calls."""
    cells = [
        pytest.param(case_of(route, hazard), call, id=f"{route}, {call}")
        for route in ENTRIES
        for call in calls or CALLS
        if not any(each.covers(route, call, hazard) for each in ABSENT.values())
    ]
    return pytest.mark.parametrize(("case", "call"), cells)


@cache
def case_of(route, hazard):
    return Case(route, replace(ENTRIES[route].model, **HAZARDS[hazard]))


class Case:
    """A route under a hazard. All its calls share one program and one solve."""

    def __init__(self, route, model):
        self.route, self.model, self.entry = route, model, ENTRIES[route]
        self.options = {"confidence": CONFIDENCE, "workers": 1}
        self.options |= {"risk": model.risk} if model.risk else {}

    @cached_property
    def program(self):
        program = self.model.program()
        return program if self.entry.runs else tuned(program, route=self.route)

    def call(self, name, **keywords):
        return getattr(self, name)(**keywords)

    def solve(self, **keywords):
        return self.program.solve(gap=GAP, **self.options, **self.entry.keywords, **keywords)

    def certify(self, plan=None, **keywords):
        return self.program.certify(plan or self.other, gap=LOOSE_GAP, **self.options, **keywords)

    def evaluate(self, plan=None):
        return self.program.evaluate(plan or self.result, SAMPLES, **self.options)

    def compare(self, plan=None):
        return self.program.compare(plan or self.other, self.result, SAMPLES, **self.options)

    def simulate(self, plan=None, **keywords):
        return self.program.simulate(plan or self.result, 32, **keywords)

    def decide(self, plan=None, observed=None):
        return self.program.decide(plan or self.result, observed or {"demand": [8.5, 9.5]})

    @cached_property
    def result(self):
        with self.on_its_route():
            return self.solve()

    @cached_property
    def other(self):
        """A second plan, which is feasible and not optimal."""
        if self.model.periods == 1:
            return {"stock": 11} | ({"on": 0} if self.model.has_contract else {})
        return self.planned_for(
            top=12 if self.model.must_serve else 5, outage=self.model.outage / 1e4
        )

    def planned_for(self, **forecast):
        """The result of a solve under other distributions."""
        return Case(self.route, replace(self.model, **forecast)).solve()

    @contextmanager
    def on_its_route(self):
        """Fail unless the block runs this route."""
        watched, ran = [self.entry.runs], []
        if self.entry.runs is None:
            [route] = [each for each in ROUTES if each.name == self.route]
            watched = [(type(route), "solve"), (type(route), "solve_exactly")]

        def watching(function):
            return lambda *given, **named: ran.append(True) or function(*given, **named)

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in watched:
                patch.setattr(owner, name, watching(getattr(owner, name)))
            yield
        assert ran, f"the route {self.route} was not taken"
