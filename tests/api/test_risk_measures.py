"""Pure CVaR, the worst case, the risk figures and the frontier."""

import numpy as np
import pytest
import scipy.stats

import pyscpb
from tests.programs import newsvendor, profit, tuned

DEMANDS, WEIGHTS = np.array([40.0, 70, 100, 130, 180]), np.array([0.05, 0.2, 0.4, 0.25, 0.1])


def listed():
    return newsvendor(pyscpb.Empirical(DEMANDS, WEIGHTS)).program


def profits(order):
    return 25 * np.minimum(DEMANDS, order) - 10 * order


@pytest.mark.parametrize("mean_weight", [0, 0.3, 2])
def test_cvar_with_any_weight_of_the_mean(mean_weight):
    result = newsvendor().program.solve(risk=pyscpb.CVaR(0.8, 1, mean_weight=mean_weight))

    def value(order):
        return mean_weight * profit(order) + profit(order, share=0.2)

    order, best = result.decision["order"], max(map(value, np.linspace(55, 115, 601)))
    assert result.status == "gap_reached" and best - value(order) <= result.absolute_gap
    assert result.objective.low <= value(order) <= result.objective.high
    true = profit(order), profit(order, share=0.2), 25 * min(order, 70) - 10 * order
    for estimate, figure in zip(vars(result.risk).values(), true, strict=True):
        assert estimate.low - 1e-6 <= figure <= estimate.high + 1e-6 < figure + 0.02 * abs(figure)


@pytest.mark.parametrize("tuning", [{}, {"exact_extensive_form": 0}])
@pytest.mark.parametrize(("weight", "mean_weight"), [(1, 0), (0.2, 1), (3, 0.5)])
def test_the_worst_case(weight, mean_weight, tuning):
    risk, program = pyscpb.WorstCase(weight, mean_weight), tuned(listed(), **tuning)
    result = program.solve(risk=risk)
    values = [
        weight * profits(order).min() + mean_weight * WEIGHTS @ profits(order) for order in DEMANDS
    ]
    assert result.status == "optimal" and result.objective.mean == pytest.approx(max(values))
    assert result.risk.cvar.mean == pytest.approx(profits(result.decision["order"]).min())
    assert program.evaluate({"order": 100}, 2, risk=risk).mean == pytest.approx(values[2])
    assert "worst scenario" in str(result)


def test_the_worst_case_needs_listed_scenarios_and_not_likely_ones():
    with pytest.raises(pyscpb.ModelError, match="infinitely many"):
        newsvendor().program.solve(risk=pyscpb.WorstCase())
    rare = newsvendor(pyscpb.Empirical([20, 100], [1e-15, 1])).program
    assert rare.solve(risk=pyscpb.WorstCase()).decision["order"] == pytest.approx(20)
    with pytest.raises(pyscpb.ModelError, match="both 0"):
        pyscpb.CVaR(0.9, 0, mean_weight=0)


def test_a_frontier_trades_the_mean_for_the_tail():
    distribution, weights = scipy.stats.uniform(50, 100), [0, 0.5, 2]
    frontier = newsvendor(distribution).program.frontier(0.8, weights)
    for result, weight in zip(frontier, weights, strict=True):
        values = [
            profit(order) + weight * profit(order, share=0.2)
            for order in (*np.linspace(55, 115, 301), result["order"])
        ]
        assert max(values) - values[-1] <= result.absolute_gap
    frame = frontier.to_frame()
    assert frame["weight"].tolist() == weights and frame["order"].is_monotonic_decreasing
    assert frame["mean"].is_monotonic_decreasing and frame["cvar"].is_monotonic_increasing
    assert (
        frontier.plot().axes[0].lines[0].get_xydata().tolist()
        == frame[["cvar", "mean"]].to_numpy().tolist()
    )
    with pytest.raises(pyscpb.ModelError, match="weights must list"):
        listed().frontier(0.8, 1)
