"""The table of the promises: every route, crossed with every call and every hazard.

Each hazard has a file of tests, which `crossing` runs in all its cells but those in `ABSENT`.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import pytest

from pyscpb.multistage import evaluation, training
from pyscpb.multistage import solve as multistage
from pyscpb.multistage.lone_price import LonePrice
from pyscpb.multistage.rounds import Rounds
from pyscpb.twostage.sa.two_stage import StochasticApproximation
from pyscpb.twostage.saa import exact
from pyscpb.twostage.saa.routes import ROUTES
from pyscpb.twostage.service_levels.search import SampledSearch
from tests.programs import tuned
from tests.promises.reserves import Reserve, WorstQuarter

GAP, LOOSE_GAP, SAMPLES = 0.05, 1.0, 512
ROUGH_GAP = 0.25  # of a solve that is stopped anyway, or that need not be good
# No allowance of time can make a result wrong, so every sample may be as small as the run allows.
LEAST_WORK = dict.fromkeys(
    [
        "first_sample_seconds",
        "integer_sample_seconds",
        "objective_seconds",
        "screening_seconds",
        "smallest_batch_seconds",
        "quick_objective_seconds",
    ],
    0.0,
)
CONFIDENCE = 0.9999  # since the suite checks some hundreds of intervals


@dataclass(frozen=True)
class Entry:
    """A route, with a `model` that it applies to and the `keywords` of `solve` that choose it.

    `runs` has the owner and the name of a function that only this route calls. An SAA route needs
    none: it is forced by its name. With `is_tight` false, its bound cannot reach `GAP`.
    With `is_drawn`, listed demands are sampled all the same, unless a big-M makes that slow.
    """

    model: Reserve
    keywords: dict = field(default_factory=dict)
    runs: tuple | None = None
    is_tight: bool = True
    is_drawn: bool = False


WHOLE = Reserve(whole_stock=True, whole_recourse=True)
# Draws that repeat are solved once, which saves most of the time of integer recourse.
FEW_DEMANDS = Entry(replace(WHOLE, listed=True), is_drawn=True)
TREE, SDDP = {"method": "extensive"}, {"method": "sddp"}
ENTRIES = {
    # The routes of an SAA problem
    "risk-adjusted": Entry(Reserve(listed=True, risk=WorstQuarter())),
    "interior point": Entry(Reserve()),
    "partitions": Entry(Reserve(whole_stock=True)),
    "extensive form": Entry(Reserve()),
    "branch and cut": Entry(Reserve(whole_stock=True)),
    "L-shaped": Entry(Reserve()),
    "relaxed partitions": FEW_DEMANDS,
    "integer L-shaped": FEW_DEMANDS,
    "integer extensive form": Entry(WHOLE),
    # The other ways with two stages
    "all scenarios": Entry(Reserve(listed=True), runs=(exact, "_all_scenarios")),
    "SCPB": Entry(
        Reserve(),
        {"method": "scpb1", "max_samples": 300},
        (StochasticApproximation, "search"),
        False,
    ),
    "expectation": Entry(Reserve(service="mean"), runs=(SampledSearch, "run")),
    "CVaR": Entry(Reserve(service="cvar"), runs=(SampledSearch, "run")),
    "shortfall": Entry(Reserve(service="shortfall"), runs=(SampledSearch, "run")),
    "chance": Entry(Reserve(service="chance"), runs=(SampledSearch, "run")),
    # Many stages
    "tree": Entry(Reserve(periods=2, listed=True), TREE, (multistage, "solve_whole")),
    "integer tree": Entry(
        replace(WHOLE, periods=2, listed=True), TREE, (multistage, "solve_whole")
    ),
    "SDDP": Entry(Reserve(periods=2), SDDP, (Rounds, "run")),
    "lattice": Entry(Reserve(periods=2, market="price"), SDDP, (LonePrice, "excess_cost")),
    "hindsight": Entry(Reserve(periods=2, market="fee"), SDDP, (evaluation, "regrets"), False),
    "cycle": Entry(Reserve(periods=2, discount=0.5), SDDP, (training, "begin_cycle")),
    "units": Entry(Reserve(periods=2), SDDP, (training, "decomposition_of")),
    "integer SDDP": Entry(
        replace(WHOLE, periods=2), SDDP | {"max_samples": 2000}, (Rounds, "run"), False
    ),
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
    "method": Absent("certify takes none", ("SCPB",), ("certify",)),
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
        if self.model.periods > 1:
            return tuned(program, fewest_units=1) if self.route == "units" else program
        if self.entry.is_drawn and not self.model.switch:
            tuned(program, enumerated_scenarios=0)
        return tuned(program, route=None if self.entry.runs else self.route, **LEAST_WORK)

    def call(self, name, **keywords):
        """Make a call with little work, for the tests that stop it many times."""
        brief = {
            "solve": {"gap": ROUGH_GAP},
            "evaluate": {"samples": 32},
            "compare": {"samples": 32},
        }
        return getattr(self, name)(**brief.get(name, {}), **keywords)

    def solve(self, gap=GAP, **keywords):
        return self.program.solve(gap=gap, **self.options, **self.entry.keywords, **keywords)

    def certify(self, plan=None, **keywords):
        return self.program.certify(plan or self.other, gap=LOOSE_GAP, **self.options, **keywords)

    def evaluate(self, plan=None, samples=SAMPLES):
        return self.program.evaluate(plan or self.result, samples, **self.options)

    def compare(self, plan=None, samples=SAMPLES):
        return self.program.compare(self.other, plan or self.result, samples, **self.options)

    def simulate(self, plan=None, **keywords):
        return self.program.simulate(plan or self.result, 32, **keywords)

    def decide(self, plan=None, observed=None):
        self.program._operator = None  # which would answer a second call from its memory
        usual = {"demand": [8.5, 9.5]} | ({"market": [1, 1]} if self.model.market else {})
        return self.program.decide(plan or self.result, observed or usual)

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
        return Case(self.route, replace(self.model, **forecast)).solve(ROUGH_GAP)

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
