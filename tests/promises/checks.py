"""What each call promises, checked against the model's true costs."""

import numpy as np
import pandas
from pytest import approx

from tests.promises.reserves import BIG_M, MOST_BOUGHT, MOST_STOCK
from tests.promises.table import GAP, LOOSE_GAP

ROUNDING = 1e-5  # relative; of the enumeration, and of a solver


def holds(estimate, truth):
    slack = ROUNDING * max(abs(truth), 1)
    return estimate.low - slack <= truth <= estimate.high + slack


def check_claims(case, result):
    """Whatever a result claims is true, however little that is."""
    model = case.model
    cost = model.cost(result.decision)
    assert holds(result.objective, cost)
    if result.absolute_gap is not None:
        assert cost - model.optimum <= result.absolute_gap + ROUNDING * cost
    if result.details.get("bound") is not None:
        assert result.details["bound"] <= model.optimum * (1 + ROUNDING)
    if model.service:
        assert holds(result.constraints["service"].estimate, model.level(result["stock"]))


def check_solve(case):
    model, result = case.model, case.result
    check_claims(case, result)
    assert model.cost(result.decision) < np.inf and result["stock"] >= model.least_stock - ROUNDING
    assert result.absolute_gap is not None
    assert result.objective.high - result.objective.low < 4 * GAP * model.optimum
    if case.entry.is_tight and not (model.discount and model.switch):  # a cycle relaxes integers
        assert result.status in ("optimal", "gap_reached") and result.gap <= GAP


def check_certify(case):
    result = case.certify()
    check_claims(case, result)
    assert result.decision == case.other and result.gap <= LOOSE_GAP


def check_evaluate(case):
    found = case.evaluate()
    assert holds(found, case.model.cost(case.result.decision))
    assert found.high - found.low < 2 * GAP * case.model.optimum


def check_compare(case):
    model, found = case.model, case.compare()
    other = case.other if model.periods == 1 else case.other.decision
    assert holds(found, model.cost(other) - model.cost(case.result.decision))
    assert found.high - found.low < 2 * GAP * model.cost(other)


def check_simulate(case):
    for table in (case.simulate(), case.simulate(scenarios=extreme_paths(case.model))):
        table = table.rename(columns=lambda name: name.removesuffix("[1]"))
        check_rows(case.model, case.result.decision, table)
        values = table.demand, table.get("outage", 0), table.get("market", 1)
        costs = case.model.cost_in(case.result.decision, *values)
        paths = table.get("path", table.index)
        assert table.objective.groupby(paths).sum(min_count=case.model.periods).tolist() == approx(
            pandas.Series(costs).groupby(paths).sum().tolist(), rel=ROUNDING
        )


def check_decide(case):
    model = case.model
    for _, path in extreme_paths(model).iterrows():
        decided = case.decide(observed=path.to_dict())
        assert decided["stock"] == approx(case.result["stock"])
        by_period = [
            {name[:-3]: value for name, value in {**path, **decided}.items() if f"[{t}]" in name}
            for t in range(1, model.periods + 1)
        ]
        check_rows(model, decided, pandas.DataFrame(by_period))


def extreme_paths(model):
    """Paths at both ends of the demand and near them, every other one with outages."""
    demands = [model.top, model.top, 0, model.top - 0.25, model.top - 1.5, model.top - 2.75]
    values = {"demand": demands} | ({"outage": [1, 0] * 3} if model.outage else {})
    values |= {"market": [0.5, 1, 2] * 2} if model.market else {}
    periods = range(1, model.periods + 1)
    return pandas.DataFrame({f"{name}[{t}]": values[name] for name in values for t in periods})


def check_rows(model, decision, table):
    """Every row holds in the user's units, in a table with a line for each period of each path."""
    stock, cheap = decision["stock"], table.get("cheap", 0)
    assert (stock + table.bought + cheap >= table.demand - 1e-6).all()
    if model.switch:
        on = decision["on"] if model.has_contract else table.on
        assert np.isin(on, (0, 1)).all() and (cheap <= BIG_M * on + 1e-6).all()
    if model.whole_recourse:
        assert (table.bought % 1 == 0).all()
    if model.outage:
        assert (stock + table.down >= MOST_STOCK * table.outage - 1e-6).all()
    if model.must_serve:
        assert (table.bought <= MOST_BOUGHT + 1e-6).all()


CHECKS = {
    "solve": check_solve,
    "certify": check_certify,
    "evaluate": check_evaluate,
    "compare": check_compare,
    "simulate": check_simulate,
    "decide": check_decide,
}
