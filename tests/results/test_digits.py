import decimal
import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyscpb.results import digits

NOISE = Fraction(1, 10**14)  # digits past the fifteenth are dropped before rounding


def parsed(text):
    return Fraction(text.replace(",", ""))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (107.89712, "107.897"),
        (-0.0, "0"),
        (1e-9, "1e-9"),
        (1234567890123.4, "1,234,567,890,123"),
        (-2.5e20, "-2.5e+20"),
        (999.9999999, "1,000"),
        (math.inf, "inf"),
    ],
)
def test_number(value, text):
    assert digits.number(value) == text


@pytest.mark.parametrize(
    ("mean", "low", "high", "text"),
    [
        (254312, 254303, 254321, "254,312 ± 9"),
        (254312.4, 254303.6, 254321.2, "254,312 ± 10"),
        (225.6234, 225.5004, 225.7464, "225.62 ± 0.13"),
        (3.14159e-9, 3.12159e-9, 3.16159e-9, "3.142e-9 ± 2.1e-11"),
        (1.23456789e12, 1.23406789e12, 1.23506789e12, "1,234,570,000,000 ± 510,000,000"),
        (-108390.00000001, -108390.00000001, -108390.00000001, "-108,390"),
        (100, 99, 130, "100 (from 99 to 130)"),
        (5, -math.inf, math.inf, "about 5 (no interval)"),
        (5, math.nan, math.nan, "about 5 (no interval)"),
        (math.nan, math.nan, math.nan, "unknown"),
    ],
)
def test_interval(mean, low, high, text):
    assert digits.interval(mean, low, high) == text


def test_gaps_round_up_and_confidences_down():
    shares = (0.001, 0.1 + 0.2, 0.0010001, 0.000431, 0.0, 12.34)
    texts = ["0.1%", "30%", "0.11%", "0.044%", "0%", "1,300%"]
    assert [digits.percent(share) for share in shares] == texts
    assert digits.percent(0.9999, up=False) == "99.99%"
    assert digits.percent(1 - 1e-14, up=False) == "99.99999999%"


@given(st.floats(0, 1e300))
def test_a_bound_is_never_shown_smaller(value):
    exact = Fraction(value)
    assert exact * (1 - NOISE) <= parsed(digits.bound(value)) <= exact * Fraction(11, 10)


@given(st.floats(-1e300, 1e300), st.floats(0, 1e300))
def test_the_interval_shown_contains_the_true_one(mean, half):
    low, high = mean - half, mean + half
    centre, sign, reach = digits.interval(mean, low, high).partition(" ± ")
    slack = NOISE * Fraction(abs(mean) + half)
    shown = [[parsed(end) for end in digits.ends(low, high)]]
    if sign:
        shown.append([parsed(centre) - parsed(reach), parsed(centre) + parsed(reach)])
    for lower, upper in shown:
        assert lower - slack <= Fraction(low) and Fraction(high) <= upper + slack


def test_the_users_decimal_settings_change_nothing():
    with decimal.localcontext(prec=2):
        assert digits.interval(254312, 254303, 254321) == "254,312 ± 9"
