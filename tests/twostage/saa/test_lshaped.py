"""The L-shaped method on a given sample, against a mixed-integer extensive form in plain Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.valid_inequalities import with_implied_bounds
from pyscpb.twostage.saa.lshaped import solve_by_lshaped
from pyscpb.twostage.saa.routes import solve_saa
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.uncertainty.sampler import ScenarioSet
from tests.programs import tuned

SITES, CUSTOMERS, SCENARIOS = range(7), range(5), 6
KINDS = {
    "continuous": {"domain": pyo.UnitInterval},
    "binary": {},
    "covering": {"exact_demand": False},
    "no shortage": {"shortage": False},
    "counts": {"domain": pyo.NonNegativeIntegers},
    "mixed": {"extension": True},
    "ball": {"ball": True},
}


class Facilities:
    def __init__(self, seed, domain=pyo.Binary, **form):
        rng, self.domain = np.random.default_rng(seed), domain
        self.form = {
            "exact_demand": True,
            "shortage": True,
            "extension": False,
            "ball": False,
            **form,
        }
        self.rent, self.capacity = rng.uniform(100, 300, 7), rng.uniform(30, 70, 7)
        self.freight, self.demands = rng.uniform(1, 9, (7, 5)), rng.uniform(5, 35, (SCENARIOS, 5))

    def first(self, model, plain=False):
        model.open = pyo.Var(SITES, within=self.domain)
        model.extra = pyo.Var(SITES, bounds=(0, 20 if self.form["extension"] else 0))
        model.if_open = pyo.Constraint(SITES, rule=lambda m, s: m.extra[s] <= 20 * m.open[s])
        if self.form["ball"]:  # on binaries it counts the open sites
            power = 1 if plain else 2
            model.few = pyo.Constraint(expr=sum(model.open[s] ** power for s in SITES) <= 2.5)
        return sum(self.rent[s] * model.open[s] + 3 * model.extra[s] for s in SITES)

    def second(self, block, model, demand):
        block.ship = ship = pyo.Var(SITES, CUSTOMERS, within=pyo.NonNegativeReals)
        block.short = pyo.Var(CUSTOMERS, bounds=(0, None if self.form["shortage"] else 0))
        block.rows = pyo.ConstraintList()
        for c in CUSTOMERS:
            served = sum(ship[:, c]) + block.short[c]
            block.rows.add(
                served == demand[c] if self.form["exact_demand"] else served >= demand[c]
            )
        for s in SITES:
            extra = model.extra[s] if self.form["extension"] else 0
            block.rows.add(sum(ship[s, :]) <= self.capacity[s] * model.open[s] + extra)
        freight = sum(self.freight[s, c] * ship[s, c] for s, c in ship)
        return freight + 25 * sum(block.short.values())

    def program(self, distribution=None):
        model = pyo.ConcreteModel()
        model.demand = pyo.Param(CUSTOMERS, mutable=True, initialize=1)
        model.cost = pyo.Objective(expr=self.first(model) + self.second(model, model, model.demand))
        program = pyscpb.TwoStageProgram.from_model(model, [model.open, model.extra])
        program.random(model.demand, distribution or pyscpb.Empirical(self.demands))
        return program

    def optimum(self):
        model = pyo.ConcreteModel()
        cost, model.scenario = self.first(model, plain=True), pyo.Block(range(SCENARIOS))
        for block, demand in zip(model.scenario.values(), self.demands, strict=True):
            cost += self.second(block, model, demand) / SCENARIOS
        model.cost = pyo.Objective(expr=cost)
        pyo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 0})
        return pyo.value(model.cost)


def solved(instance, rule, solve=solve_by_lshaped, **thresholds):
    problem = with_implied_bounds(instance.program(scipy.stats.uniform(5, 30))._compile())
    problem = tuned(problem, **thresholds)
    feasible_set = FeasibleSet(problem, FeasibilityCuts())
    start = feasible_set.project(np.zeros(problem.first.variables))
    sample = SampleAverage(problem, ScenarioSet.equally_likely(instance.demands), NEVER)
    return solve(sample, feasible_set, start, rule), sample


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no shortage"])
def test_cuts_reach_the_optimum(kind, seed):
    instance = Facilities(seed, **KINDS[kind])
    solution, _ = solved(instance, StoppingRule(tolerance=1e-4))
    assert (solution.value, solution.bound) == pytest.approx((instance.optimum(),) * 2, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_takes_feasibility_cuts(seed):
    instance = Facilities(seed, **KINDS["no shortage"])
    problem = instance.program()._compile()
    sample = SampleAverage(problem, ScenarioSet.equally_likely(instance.demands), NEVER)
    solution = solve_by_lshaped(
        sample, FeasibleSet(problem, FeasibilityCuts()), np.zeros(14), StoppingRule(tolerance=1e-4)
    )
    assert len(solution.cuts)
    assert (solution.value, solution.bound) == pytest.approx((instance.optimum(),) * 2, rel=1e-6)


@pytest.mark.parametrize("passes", [2, 5, 12, 20, 30])
@pytest.mark.parametrize("kind", ["continuous", "binary", "mixed"])
def test_the_bound_holds_wherever_the_budget_ends(kind, passes):
    instance = Facilities(0, **KINDS[kind])
    (solution, sample), optimum = (
        solved(instance, StoppingRule(budget=passes * SCENARIOS)),
        instance.optimum(),
    )
    assert solution.bound <= optimum + 1e-6 <= solution.value + 2e-6
    assert sample.spent <= passes * SCENARIOS


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_tree_reports_its_bound_and_not_its_incumbent(seed):
    instance = Facilities(seed)
    solution, _ = solved(instance, StoppingRule(tolerance=150))
    assert (
        solution.value - 150 - 1e-6 <= solution.bound < instance.optimum() <= solution.value + 1e-6
    )


def test_a_tree_that_grows_too_large_hands_over_to_the_extensive_form():
    instance = Facilities(0)
    assert solved(instance, StoppingRule(), most_nodes=1)[0].bound < instance.optimum() - 1
    solution, _ = solved(instance, StoppingRule(), solve_saa, most_nodes=1)
    assert solution.bound == pytest.approx(instance.optimum())


@pytest.mark.parametrize("kind", KINDS)
def test_solve_matches_the_extensive_form(kind):
    instance = Facilities(5, **KINDS[kind])
    result = instance.program().solve()
    assert (result.status, result.objective.mean) == ("optimal", pytest.approx(instance.optimum()))


@pytest.mark.parametrize(
    ("kind", "low", "added"),
    [
        ("binary", 5, 35),
        ("covering", 5, 35),
        ("covering", -5, 0),
        ("mixed", 5, 35),
        ("continuous", 5, 0),
    ],
)
def test_which_models_are_tightened(kind, low, added):
    """A demand that may be negative bounds no shipment."""
    problem = Facilities(0, **KINDS[kind]).program(scipy.stats.uniform(low, 30))._compile()
    once = with_implied_bounds(problem)
    assert once.second.rows - problem.second.rows == added
    assert with_implied_bounds(once).second.rows == once.second.rows
