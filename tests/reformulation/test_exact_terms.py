"""Costs with a known mean need no sample."""

import numpy as np
import pyomo.environ as pyo
import scipy.stats
from pytest import approx

import pyscpb
from models import portfolio
from pyscpb.reformulation.exact_terms import with_exact_terms
from tests.statistics.known import stocking


def test_a_portfolio_is_solved_exactly_and_keeps_its_spread():
    distribution, result = portfolio.returns(20), portfolio.build(20).solve()
    stake = np.where(distribution.loc >= np.sort(distribution.loc)[-4], 0.25, 0)
    assert result.status == "optimal"
    assert list(result.decision.values()) == approx(stake)
    assert result.objective.low == result.objective.high == approx(distribution.loc @ stake)
    outcome = scipy.stats.t(
        distribution.df, distribution.loc @ stake, np.sqrt(stake @ distribution.shape @ stake)
    )
    assert result.percentiles[10::20] == approx(outcome.ppf(np.arange(0.1, 1, 0.2)), abs=0.01)


def test_certify_gives_the_exact_gap_of_a_portfolio():
    means = portfolio.returns(20).loc
    result = portfolio.build(20).certify({f"stake[{a + 1}]": 0.05 for a in range(20)})
    assert result.absolute_gap == approx(np.sort(means)[-4:].mean() - means.mean())


def priced(term):
    m, program = stocking([1], [5])
    m.price = pyo.Param(mutable=True, initialize=1)
    m.cost.expr += term(m)
    return m, program


def test_only_a_distribution_that_enters_nothing_else_is_replaced():
    for term, count in [
        (lambda m: m.price * m.stock[0] + 3 * m.price, 1),
        (lambda m: m.price * m.short[0], None),
        (lambda m: m.price**2 * m.stock[0], None),
        (lambda m: m.price * m.stock[0] ** 2, None),
    ]:
        m, program = priced(term)
        program.random(m.price, scipy.stats.expon())
        assert with_exact_terms(program._compile()).sampler.scenario_count == count


def test_a_price_that_moves_with_the_demand_stays_random():
    m, program = priced(lambda m: m.price * m.stock[0])
    distribution = scipy.stats.multivariate_normal([1, 100], [[0.01, 0.9], [0.9, 100]])
    program.random([m.price, m.demand], distribution)
    assert with_exact_terms(problem := program._compile()) is problem


def test_a_formula_that_the_draws_contradict_is_not_trusted():
    class Doubled(type(scipy.stats.expon)):
        def _ppf(self, share):
            return -2 * np.log1p(-share)

        def _stats(self):
            return 1.0, 1.0, 2.0, 6.0

    m, program = priced(lambda m: m.price * m.stock[0])
    program.random(m.price, Doubled(a=0)())
    assert with_exact_terms(problem := program._compile()) is problem


def test_cvar_still_sees_the_noise():
    m, program = priced(lambda m: m.price * m.stock[0])
    program.random(m.price, scipy.stats.uniform(0, 6))
    # A unit costs 1 + 3 on average and 1 + 5.7 in the tail, and saves 5 in both.
    assert program.solve().decision["stock[0]"] == approx(100)
    assert program.solve(risk=pyscpb.CVaR(0.9, 1)).decision["stock[0]"] == approx(0, abs=1e-6)
