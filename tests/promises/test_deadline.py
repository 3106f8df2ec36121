"""A time limit is kept, and is used, whichever solve turns out slow."""

from pytest import approx

import pyscpb
from tests.promises.checks import check_claims
from tests.promises.table import crossing

LIMIT, ALLOWED = 20.0, 2.0


@crossing("deadline")
def test_the_limit_is_kept_whichever_solve_hangs(clock, solvers, case, call):
    solvers.pace = 0.02 * (case.model.periods > 1)  # such a run sizes its work by the clock
    with case.on_its_route():
        case.call(call, time_limit=LIMIT)
    assert solvers.latest_end <= LIMIT + ALLOWED
    for number in solvers.some_calls():
        solvers.hang_from(number)
        try:
            result = case.call(call, time_limit=LIMIT)
        except pyscpb.LimitError:  # even the first stage alone was too slow
            assert number <= 2 and (case.model.whole_stock or case.model.periods > 1)
        else:
            check_claims(case, result)
            assert result.seconds == approx(clock.seconds)
            assert result.status != "time_limit" or clock.seconds >= 0.87 * LIMIT
        assert clock.seconds <= LIMIT + ALLOWED
