"""Ctrl-C is heeded at once, though every later solve hangs."""

import math

import pytest

from tests.promises.checks import check_claims
from tests.promises.table import CALLS, crossing

ALLOWED = 2.0


@crossing("Ctrl-C", "solve", "certify")
def test_a_search_returns_what_it_has(clock, solvers, case, call):
    with case.on_its_route():
        case.call(call)
    count = solvers.calls
    for number in solvers.some_calls():
        solvers.hang_from(number, ctrl_c=True)
        try:
            check_claims(case, case.call(call))
        except KeyboardInterrupt:  # there was no decision yet
            assert number < count - 1
        assert clock.seconds <= ALLOWED


@crossing("Ctrl-C", *CALLS[2:])
def test_a_question_is_dropped_and_can_be_asked_again(solvers, case, call):
    # A tree looks its decisions up, so the questions are about a plan for other values.
    plan = case.other
    solvers.hang_from(math.inf)
    answer = str(case.call(call, plan=plan))
    assert solvers.calls
    for number in sorted({0, solvers.calls - 1}):
        solvers.hang_from(number, ctrl_c=True)
        with pytest.raises(KeyboardInterrupt):
            case.call(call, plan=plan)
        assert solvers.calls == number + 1
    solvers.hang_from(math.inf)
    assert str(case.call(call, plan=plan)) == answer
