"""CVaR through every door, against the textbook and against quadrature."""

import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import pyscpb
from models import farmer
from tests.programs import DEMAND, newsvendor, profit

RISK = pyscpb.CVaR(0.8, 2)


def averse(order):
    """Profit grows with demand, so the worst fifth of profits is the lowest fifth of demands."""
    return profit(order, DEMAND) + 2 * profit(order, DEMAND, share=0.2)


@pytest.fixture(scope="module")
def best():
    return minimize_scalar(lambda order: -averse(order), bounds=(40, 150), method="bounded").x


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_the_farmers_textbook_values(method):
    program = farmer.build(textbook=True)
    result = program.solve(method)
    assert (result.status, result.objective.mean) == ("optimal", approx(-108_390))
    assert list(result.decision.values()) == approx([170, 80, 250])
    result = program.solve(method, risk=RISK)
    assert (result.status, result.objective.mean) == ("optimal", approx(-220_700))
    assert program.evaluate(result, risk=RISK).mean == approx(-220_700)
    assert program.certify(result, risk=RISK).absolute_gap == approx(0, abs=0.1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", ["auto", "saa"])
def test_the_order_matches_quadrature(best, method, sign):
    result = newsvendor(DEMAND, sign).program.solve(method, risk=RISK)
    assert result.decision == approx({"order": best}, rel=0.01)
    assert averse(best) - averse(result.decision["order"]) <= result.absolute_gap
    assert sign * result.objective.mean == approx(averse(best), rel=0.005)


# The practical preset takes ten times the stepsize, too long for SCPB1 to settle in 65 cycles.
@pytest.mark.parametrize("method", [pyscpb.SCPB(rule=1, preset="theory"), "scpb2", "rsa", "sda"])
def test_the_papers_methods_move_to_the_averse_order(best, method):
    result = newsvendor(DEMAND).program.solve(method, gap=0.05, risk=RISK, max_samples=3000)
    loss = averse(best) - averse(result.decision["order"])
    assert loss <= result.absolute_gap
    assert loss < (averse(best) - averse(DEMAND.mean())) / 2  # they start at the mean's plan


@pytest.mark.parametrize("sign", [1, -1])
def test_judging_a_decision(best, sign):
    program = newsvendor(DEMAND, sign).program
    found = program.evaluate({"order": 100}, risk=RISK)
    assert found.low <= sign * averse(100) <= found.high < found.low + 40
    found = program.compare({"order": 100}, {"order": 70}, risk=RISK)
    assert found.low <= sign * (averse(100) - averse(70)) <= found.high < found.low + 40
    gap = averse(best) - averse(100)
    assert gap <= program.certify({"order": 100}, risk=RISK).absolute_gap < 1.5 * gap
