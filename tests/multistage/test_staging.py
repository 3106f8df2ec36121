"""How a model is cut into stages, and the models that cannot be."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyscpb
from pyscpb import MarkovChain, MultistageProgram
from tests.multistage.known import by_sddp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EITHER = pyscpb.Empirical([1, 3])


def shop(periods=3):
    """Buy at 1 before the demand is seen, or at 4 after it."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.demand = pyo.Param(m.T, mutable=True, initialize=2)
    m.early, m.late = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.served = pyo.Constraint(m.T, rule=lambda m, t: m.early[t] + m.late[t] >= m.demand[t])
    m.cost = pyo.Objective(expr=sum(m.early[t] + 4 * m.late[t] for t in m.T))
    return m


def program_of(m, distribution=EITHER):
    program = MultistageProgram.from_model(m, time=m.T, before=[m.early])
    program.random(m.demand, distribution)
    return program


def optimum(program):
    return program.solve(gap=1e-6).objective.mean


def test_before_takes_away_the_foresight():
    m = shop()
    assert optimum(program_of(m)) == pytest.approx(9)
    program = MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, EITHER)
    assert optimum(program) == pytest.approx(6) and program.solve().decision == {}


def test_a_later_price_gives_no_foresight():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)
    m.price, m.x = pyo.Param(m.T, mutable=True, initialize=0), pyo.Var(m.T, bounds=(0, 1))
    m.gain = pyo.Objective(expr=m.price[2] * m.x[1] + m.price[1] * m.x[2], sense=pyo.maximize)
    program = MultistageProgram.from_model(m, time=m.T)
    program.random(m.price, pyscpb.Empirical([-3, 1]))
    assert optimum(program) == optimum(by_sddp(program)) == pytest.approx(0.5)


def test_blocks_subsets_and_an_initial_period():
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=[2030, 2035, 2040])
    m.with_start, m.later = m.T | {2025}, pyo.Set(within=m.T, initialize=[2035, 2040])
    m.demand = pyo.Param(m.later, mutable=True, initialize=2)
    m.stock = pyo.Var(m.with_start, bounds=(0, None))
    m.stock[2025].fix(1)

    @m.Block(m.T)
    def year(b, t):
        b.bought = pyo.Var(bounds=(0, None))
        b.flow = pyo.Constraint(
            expr=m.stock[t] == m.stock[t - 5] + b.bought - (m.demand[t] if t in m.later else 0)
        )

    m.cost = pyo.Objective(expr=sum((t - 2025) * m.year[t].bought for t in m.T))
    program = MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, EITHER)
    result = program.solve()
    assert result.objective.mean == pytest.approx(3 * 5 + 0.25 * 2 * 15)
    assert list(program.simulate(result, 2).columns) == [
        "path",
        "stage",
        "demand",
        "objective",
        "stock[2025]",
        "stock",
        "year.bought",
    ]


def test_a_variable_without_a_period_is_decided_at_the_start():
    m = shop()
    m.room = pyo.Var()
    m.fits = pyo.Constraint(m.T, rule=lambda m, t: m.early[t] <= m.room)
    m.cost.expr += m.room
    program = program_of(m)
    assert "Decided at the start, since they have no time index: room" in program.describe()
    assert program.solve().decision == pytest.approx({"room": 3, "early[1]": 3})


def test_a_value_without_a_period_is_revealed_where_it_is_first_used():
    m = shop()
    m.fee = pyo.Param(mutable=True, initialize=0)
    m.cost.expr += m.fee * (m.late[2] + m.late[3])
    program = program_of(m)
    program.random(m.fee, pyscpb.Empirical([-3.5, 0]))
    assert "fee: revealed in period 2, where first used" in program.describe()
    # Period 2 must order before it knows the fee, and period 3 knows it.
    assert optimum(program) == optimum(by_sddp(program)) == pytest.approx(3 + 3 + (1 + 3) / 2)


def test_a_long_row_is_one_state():
    m = shop(30)
    m.budget = pyo.Constraint(expr=sum(m.late.values()) + sum(m.early.values()) <= 200)
    program = program_of(m)
    assert max(node.stage.inputs for node in program._compile().nodes) == 2
    assert "as 2 states" in program.describe() and len(program.describe().splitlines()) < 20
    assert program.solve().objective.mean == pytest.approx(90, rel=0.01)


def test_an_earlier_continuous_value_is_a_state():
    m = shop()
    m.served.deactivate()
    m.lagged = pyo.Constraint(expr=m.early[3] + m.late[3] >= m.demand[1])
    program = MultistageProgram.from_model(m, time=m.T, before=[m.early])
    program.random(m.demand[1], stats.uniform(0, 10))
    result = program.solve()
    assert program.decide(result, {"demand[1]": 7.25})["early[3]"] == pytest.approx(7.25)


def test_models_with_linked_copies():
    models = [pyo.ConcreteModel() for _ in range(3)]
    for price, m in enumerate(models, start=1):
        m.had, m.bought, m.stock = (pyo.Var(bounds=(0, None)) for _ in range(3))
        m.demand = pyo.Param(mutable=True, initialize=0)
        m.flow = pyo.Constraint(expr=m.stock == m.had + m.bought - m.demand)
        m.cost = pyo.Objective(expr=5 * price * m.bought)
    models[0].had.fix(1)
    program = MultistageProgram(
        models, [(models[0].stock, models[1].had), (models[1].stock, models[2].had)]
    )
    program.random([models[1].demand, models[2].demand], EITHER)
    result = program.solve()
    assert result.objective.mean == pytest.approx(3 * 5 + 0.25 * 2 * 15)
    assert program.decide(result, {"stage2.demand": 3})["stage2.stock"] == pytest.approx(1)
    models[0].ahead = pyo.Constraint(expr=models[0].stock <= models[2].bought)
    with pytest.raises(pyscpb.ModelError, match=r"ahead of stage 1 looks ahead.*of stage 3"):
        program.solve()


def test_a_piecewise_cost_stays_in_its_period():
    m = shop(2)
    m.paid = pyo.Var(m.T)
    m.late.setub(3)
    m.tariff = pyo.Piecewise(
        m.T, m.paid, m.late, pw_pts=[0, 1, 3], f_rule=[0, 1, 1.5], pw_constr_type="EQ"
    )
    m.cost.expr = sum(m.early[t] + m.paid[t] for t in m.T)
    assert optimum(program_of(m)) == pytest.approx(2 * 1.25)


def with_row(rule, distribution=EITHER):
    m = shop()
    m.odd = pyo.Constraint(expr=rule(m))
    return program_of(m, distribution)


def with_two_indices():
    m = shop()
    m.sent = pyo.Var(m.T, m.T, bounds=(0, 1))
    m.cost.expr += m.sent[1, 2]
    return program_of(m)


def with_a_late_bound():
    m = shop()
    m.early[2].setub(m.demand[2])
    return program_of(m)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: with_row(lambda m: m.late[1] == m.demand[2]),
            r"odd looks ahead.*late\[1\] to demand\[2\]",
        ),
        (lambda: with_row(lambda m: m.early[2] >= m.demand[2], stats.expon()), "odd looks ahead"),
        (with_a_late_bound, r"bound of early\[2\] looks ahead"),
        (with_two_indices, r"sent\[1,2\] has two indices in the time set T"),
        (
            lambda: program_of(shop(), stats.multivariate_normal([2] * 3, np.eye(3) + 1)),
            "joint distribution.*Autoregressive.fit.*MarkovChain.fit",
        ),
        (
            lambda: program_of(shop(), pyscpb.Empirical([[1, 2, 3], [3, 2, 1]])),
            "joint distribution",
        ),
        (
            lambda: with_row(lambda m: m.demand[1] * m.late[3] >= 1, stats.uniform(1, 2)),
            r"demand\[1\] has infinitely many",
        ),
        (lambda: MultistageProgram.from_model(shop()), "either time="),
        (lambda: MultistageProgram.from_model(shop(), time=shop().T), "another model"),
        (lambda: MultistageProgram.from_model(m := shop(), time=m.demand), "ordered Set"),
        (
            lambda: MultistageProgram.from_model(m := shop(), stages=[m.early]),
            r"no stage to late\[1\]",
        ),
        (
            lambda: MultistageProgram.from_model(m := shop(), stages=[m.early, m.early]),
            "in two stages",
        ),
        (lambda: MultistageProgram([shop(), shop()]), "Nothing ties"),
        (lambda: program_of(shop(), MarkovChain([1, 2], [[1, 0], [0.5, 0.4]], [1, 0])), "sum to 1"),
        (
            lambda: program_of(shop(), MarkovChain([1, 2], np.eye(2), 0)),
            r"initial must have the shape \(2,\)",
        ),
        (lambda: program_of(shop(), MarkovChain([[1, 2]], [[1]], [1])), "2 values in each state"),
        (
            lambda: pyscpb.TwoStageProgram.from_model(m := shop(), [m.early]).random(
                m.demand, MarkovChain([1], [[1]], [1])
            ),
            "MultistageProgram",
        ),
        (lambda: pyscpb.NestedCVaR(0.9, 2), "share must be from 0 to 1"),
    ],
)
def test_a_fault_is_named(build, message):
    with pytest.raises(pyscpb.ModelError, match=message):
        build().solve()


def must_serve(room, distribution):
    m = shop()
    m.late.fix(0)
    m.early[3].setub(room)
    return program_of(m, distribution)


@pytest.mark.parametrize("distribution", [EITHER, stats.uniform(1, 2)])
def test_a_stage_that_no_decision_can_make_feasible(distribution):
    with pytest.raises(
        pyscpb.InfeasibleError, match=r"in period 3, served\[3\] cannot hold when demand\[3\] = "
    ):
        must_serve(2.5, distribution).solve()


def test_feasibility_cuts_reach_the_end_of_a_bounded_distribution():
    result = must_serve(10, stats.uniform(1, 2)).solve()
    assert result.status == "gap_reached" and result.objective.mean == pytest.approx(9)


def test_a_hard_row_against_an_endless_tail_makes_the_result_conditional():
    result = must_serve(None, lambda rng, size: rng.pareto(3, size)).solve(max_samples=2000)
    failing = (1 + result["early[1]"]) ** -3  # in the first period alone
    assert result.infeasibility >= failing and "where feasible" in repr(result)


@pytest.mark.parametrize("distribution", [EITHER, stats.uniform(1, 2)])
def test_an_unbounded_model(distribution):
    m = shop()
    m.sale = pyo.Var(m.T, bounds=(0, None))
    m.resale = pyo.Constraint(expr=m.sale[3] <= m.early[1])
    m.cost.expr -= 2 * m.sale[3]
    with pytest.raises(pyscpb.UnboundedError, match=r"early\[1\]"):
        program_of(m, distribution).solve()


def test_a_chain_can_be_replaced():
    m = shop()
    program = program_of(m, MarkovChain([1, 3], np.eye(2), [0.5, 0.5]))
    assert optimum(program) == pytest.approx(3 + 2 + 2)
    program.random(m.demand, MarkovChain([1, 3], np.full((2, 2), 0.5), [0.5, 0.5]), replace=True)
    assert optimum(program) == pytest.approx(9)


def test_a_path_too_rare_for_the_solver_is_still_decided_well():
    m = shop()
    program = MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, pyscpb.Empirical([1, 3], weights=[1, 1e-7]))
    found = program.decide(program.solve(), {"demand": [3, 3, 3]})
    assert [found[f"early[{t}]"] for t in m.T] == pytest.approx([3, 3, 3])


def test_nothing_random_and_a_plain_range_for_time():
    m = shop()
    result = MultistageProgram.from_model(m, time=range(1, 4)).solve()
    assert result.objective.mean == pytest.approx(6) and result["early"].tolist() == [2, 2, 2]
