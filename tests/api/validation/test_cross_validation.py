"""The figure for new data, against folds that are solved here in closed form."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from models import inventory
from pyscpb.api.validation.procedures import TwoStageProcedure
from tests.programs import must_serve
from tests.statistics import histories, policies
from tests.statistics.histories import capacities, demands, products

ROWS = demands(0, 25, 4)  # no fold's quantile falls between two rows
FOLDS = np.arange(25) * 10 // 25


def best_stocks(rows):
    return np.quantile(rows, 0.9, axis=0, method="inverted_cdf")


def costs(stocks, rows):
    return np.sum(stocks + 10 * (rows - stocks).clip(min=0), axis=1)


def between(in_sample, held_out, folds=10):
    """The folds have fewer rows than the history, which accounts for a share of the optimism."""
    return approx(held_out - (held_out - in_sample) / (2 * folds - 1), rel=1e-6)


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def test_the_figure_is_that_of_contiguous_folds():
    result = products(ROWS)[1].solve()
    held_out = [costs(best_stocks(ROWS[k != FOLDS]), ROWS[k == FOLDS]) for k in range(10)]
    in_sample = costs(best_stocks(ROWS), ROWS).mean()
    assert (result.status, result.objective.mean) == ("optimal", approx(in_sample))
    assert result.out_of_sample.mean == between(in_sample, np.concatenate(held_out).mean())
    assert result.details["sample"] == {"rows": [25], "folds": 10}


def test_it_can_be_left_out_and_changes_nothing_else():
    m, program = products(ROWS)
    plain, result = program.solve(cross_validate=False), program.solve()
    assert plain.out_of_sample is None and "in-sample only" in str(plain)
    assert (result.decision, result.objective, result.gap) == (
        plain.decision,
        plain.objective,
        plain.gap,
    )
    assert [each.value for each in m.stock.values()] == list(result.decision.values())
    assert "exact" not in f"{plain} {result}".lower()


@pytest.mark.parametrize(
    ("rows", "keywords", "is_sample"),
    [
        (10, {}, True),
        (9, {}, False),
        (25, {"exact": True}, False),
        (3, {"exact": False}, True),
        (25, {"weights": np.ones(25)}, False),
        (25, {"weights": 0.95 ** np.arange(25), "exact": False}, True),
    ],
)
def test_which_rows_are_a_sample(rows, keywords, is_sample):
    result = products(ROWS[:rows], **keywords)[1].solve()
    assert (result.out_of_sample is not None) == is_sample
    assert ("the exact optimum" in str(result)) != is_sample


def test_rows_of_no_weight_are_no_part_of_a_sample():
    padded = products(np.vstack([ROWS, 9 * ROWS]), weights=[2] * 25 + [0] * 25, exact=False)
    expected = products(ROWS)[1].solve().out_of_sample
    assert vars(padded[1].solve().out_of_sample) == approx(vars(expected))


def test_bad_arguments():
    with pytest.raises(pyscpb.ModelError, match="exact"):
        pyscpb.Empirical(ROWS, exact="no")
    with pytest.raises(pyscpb.DataError, match="at least 2 rows"):
        products(ROWS[:1], exact=False)
    for keywords in ({"cross_validate": 5}, {"regularize": True}):
        with pytest.raises(pyscpb.ModelError, match=next(iter(keywords))):
            products(ROWS)[1].solve(**keywords)
    with pytest.raises(pyscpb.ModelError, match="Leave out cross_validate"):
        products(ROWS)[1].solve(regularize="auto", cross_validate=False)


def test_sorted_rows_are_no_time_series():
    rows = np.sort(demands(0, 100, 1), axis=0)
    result = products(rows)[1].solve()
    plain = 2 * 1.96 * stats.sem(costs(best_stocks(rows), rows))
    assert result.out_of_sample.high - result.out_of_sample.low < 2 * plain


def test_a_profit_under_cvar():
    """The worst fifth of the profits of all folds counts together."""
    rows, m = demands(1, 50, 1), pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=100)
    m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(None, m.demand))
    m.in_stock = pyo.Constraint(expr=m.sold <= m.order)
    m.profit = pyo.Objective(expr=25 * m.sold - 11 * m.order, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.order])
    program.random(m.demand, pyscpb.Empirical(rows))
    result = program.solve(risk=histories.WORST_FIFTH)

    def profits(fitted, tried):
        order = np.quantile(fitted, 0.2 * 14 / 25, method="inverted_cdf")
        return 25 * np.minimum(order, tried) - 11 * order

    folds = np.arange(50) // 5
    held_out = np.concatenate([profits(rows[folds != k], rows[folds == k]) for k in range(10)])
    worst = [np.sort(each.ravel())[:10].mean() for each in (profits(rows, rows), held_out)]
    found = result.out_of_sample
    assert found.mean == between(*worst) and found.mean - found.low > found.high - found.mean


@pytest.mark.parametrize("risk", [pyscpb.WorstCase(), pyscpb.CVaR(0.95)])
def test_a_tail_that_the_rows_barely_show_has_no_interval(risk):
    result = products(ROWS)[1].solve(risk=risk)
    assert (result.out_of_sample.low, result.out_of_sample.high) == (-np.inf, np.inf)
    assert "too few rows lie in the tail" in str(result)


def test_a_measure_without_an_extensive_form():
    result = products(ROWS)[1].solve(risk=pyscpb.ChiSquared(0.1))
    fresh = costs(histories.stocks_of(result), demands(1, 100_000, 4))
    assert holds(result.out_of_sample, fresh.mean() + 0.1**0.5 * fresh.std())
    assert result.out_of_sample.mean > result.objective.mean


def test_whole_numbers_in_both_stages():
    m, program = products(ROWS[:, :1])
    m.stock.domain = m.short.domain = pyo.NonNegativeIntegers
    result, rows = program.solve(), np.ceil(ROWS[:, :1])
    count = result.details["sample"]["folds"]
    folds = np.arange(25) * count // 25
    held_out = [costs(best_stocks(rows[folds != k]), rows[folds == k]) for k in range(count)]
    expected = between(result.objective.mean, np.concatenate(held_out).mean(), count)
    assert result.out_of_sample.mean == expected


def test_a_level_that_holds_on_the_history_alone():
    """No row may fail, so each fold's stocks are the largest demands of the others."""
    rows = demands(0, 30, 12, 10)
    result = capacities(rows, 0.98)[1].solve()
    folds, level = np.arange(30) // 3, result.constraints["met"]
    kept = [(rows[folds == k] <= rows[folds != k].max(axis=0)).all(axis=1) for k in range(10)]
    assert level.estimate.mean == 1 and level.out_of_sample.mean == between(1, np.mean(kept))
    assert holds(level.out_of_sample, histories.level_of_capacities(histories.stocks_of(result)))
    assert [result.out_of_sample.low, result.out_of_sample.high] == approx(
        [result.objective.mean] * 2
    )
    assert str(result).startswith("This decision keeps the limit of met on the history, but will")


def test_the_cost_under_a_service_level_is_that_of_the_returned_decision():
    """The folds' decisions are cheaper, since each lacks some of the largest demands."""
    m, program = products(demands(0, 30, 8))
    m.cost.expr = sum(m.stock.values()) + 0.1 * sum(m.short.values())
    m.served = pyo.Constraint(m.goods, rule=lambda m, i: m.stock[i] >= m.demand[i])
    program.chance_constraint(m.served, 0.99)
    result = program.solve()
    stocks = histories.stocks_of(result)
    assert holds(result.out_of_sample, np.sum(stocks + 0.1 * histories.mean_shortage(stocks)))
    assert (
        stocks.sum() - 1e-6
        <= result.out_of_sample.low
        < result.out_of_sample.high
        < stocks.sum() + 5
    )


def test_a_history_that_is_exact_for_being_short_is_named():
    m, program = products(ROWS[:, :2])
    for keywords, is_named in (({}, True), ({"exact": True}, False)):
        program.random(m.demand[2], pyscpb.Empirical(ROWS[:6, 1], **keywords), replace=True)
        assert ("takes the 6 rows of demand[2] as" in str(program.solve())) == is_named


@pytest.mark.parametrize("kind", ["expectation", "cvar"])
def test_a_limit_on_a_mean_or_a_tail(kind):
    result = histories.limited_shortage(demands(0, 100, 1), kind)[1].solve()
    level = result.constraints["limit"]
    assert level.estimate.mean == approx(level.limit, abs=1e-3)
    assert holds(level.out_of_sample, histories.true_limited(result, kind))
    assert abs(level.out_of_sample.mean - level.limit) < 2


def test_a_decision_that_new_data_can_make_infeasible():
    result = must_serve(pyscpb.Empirical(ROWS[:, 0])).program.solve()
    others = ROWS[FOLDS[ROWS[:, 0].argmax()] != FOLDS, 0]
    assert result.out_of_sample.infeasible == approx(np.mean(ROWS[:, 0] > others.max()))
    assert result.objective.infeasible == 0 and "can be infeasible on new data" in str(result)


def test_a_fold_that_has_no_optimum_leaves_a_note():
    """Only one row makes the bet lose."""
    m = pyo.ConcreteModel()
    m.gain, m.bet = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, None))
    m.profit = pyo.Objective(expr=m.gain * m.bet, sense=pyo.maximize)
    program = pyscpb.TwoStageProgram.from_model(m, [m.bet])
    program.random(m.gain, pyscpb.Empirical([1, 2] * 5 + [-100, 1]))
    result = program.solve()
    assert (result["bet"], result.out_of_sample) == (0, None)
    assert "a solve on part of the rows failed" in str(result) and "in-sample only" in str(result)


@pytest.mark.parametrize("other", [stats.norm(100, 20), pyscpb.Empirical(demands(1, 60, 1))])
def test_a_history_beside_another_distribution(other):
    """The interval is that of the rows, however many scenarios they are paired in."""
    m, program = products(ROWS[:, :2])
    program.random(m.demand, {1: pyscpb.Empirical(ROWS[:, 0]), 2: other}, replace=True)
    result, alone = program.solve(gap=0.002), products(ROWS[:, :1])[1].solve().out_of_sample
    found = result.out_of_sample
    assert holds(found, histories.cost_of_products(histories.stocks_of(result)))
    assert 0.6 < (found.high - found.low) / (alone.high - alone.low) < 2


def test_many_stages():
    program = histories.inventory_from(policies.DEMAND.rvs(30, random_state=0))
    result = program.solve()
    assert holds(result.out_of_sample, policies.true_cost(program, result))
    assert result.out_of_sample.mean > result.objective.high
    assert str(result).startswith("On new data")


def test_a_whole_tree_with_a_value_that_one_fold_alone_varies():
    """The policy without that fold has seen only 100, so it falls short of the 200."""
    program = histories.inventory_from([100] * 5 + [200] + [100] * 4, periods=2)
    result = program.solve()
    assert result.method == "extensive" and result.out_of_sample.mean > result.objective.mean


def test_many_stages_have_no_figure_under_nested_risk_and_no_regularisation():
    program = histories.inventory_from(ROWS[:10, 0], periods=2)
    result = program.solve(risk=pyscpb.NestedCVaR(0.5))
    assert result.out_of_sample is None and "in-sample only" in str(result)
    with pytest.raises(pyscpb.ModelError, match="regularize is for two stages"):
        program.solve(regularize="auto")
    assert inventory.build(2).solve().out_of_sample is None


def test_workers_an_executor_and_a_checkpoint_change_no_number(tmp_path):
    program = products(ROWS)[1]
    alone = program.solve(workers=1).out_of_sample
    with ThreadPoolExecutor(2) as pool:
        assert program.solve(executor=pool).out_of_sample == alone
    for _ in range(2):
        assert program.solve(workers=2, checkpoint=tmp_path / "run").out_of_sample == alone


@pytest.mark.parametrize("regularize", [None, "auto"])
@pytest.mark.parametrize("ctrl_c", [False, True])
def test_a_stop_keeps_the_decision_and_the_limit(clock, solvers, regularize, ctrl_c):
    program = products(ROWS[:12, :2])[1]
    plain = program.solve(cross_validate=False, time_limit=20, workers=1)
    first = solvers.calls
    solvers.hang_from(np.inf)
    program.solve(regularize=regularize, time_limit=20, workers=1)
    assert solvers.latest_end <= 22
    for number in (first, (first + solvers.calls) // 2):
        solvers.hang_from(number, ctrl_c)
        result = program.solve(regularize=regularize, time_limit=20, workers=1)
        assert clock.seconds <= (2 if ctrl_c else 22) and result.seconds == approx(clock.seconds)
        assert ("was interrupted" if ctrl_c else "time ran out") in result.notes[-1]
        assert result.decision == plain.decision or result.out_of_sample is not None


def test_a_dear_problem_gets_fewer_folds():
    program = products(ROWS)[1]
    result, procedure = program.solve(), TwoStageProcedure(program._compile(), pyscpb.Auto())
    dear = pyscpb.Result(**vars(result) | {"samples": 10**7})
    assert (procedure.folds(result), procedure.folds(dear)) == (10, 3)


@pytest.mark.parametrize(("name", "count"), [("products", 10), ("alike_rows", 5)])
def test_the_interval_holds_as_often_as_promised(name, count):
    assert histories.coverage(name, count)["holds"] >= stats.binom.ppf(0.01, count, 0.95)
