"""Limits together with the rest: refusals, workers, checkpoints, time limits and files."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyomo.environ as pyo
import pytest

import pyscpb
from models import supply_chain
from tests.programs import numbers
from tests.twostage.service_levels.stocks import shop


def mixed():
    store = shop(2, emergency=3)
    store.asking("expectation", "mean")
    return store, store.asking("chance", "covered", probability=0.5)


def test_a_seed_repeats_with_any_workers_and_from_a_checkpoint(tmp_path):
    program, path = mixed()[1], tmp_path / "run.json"
    alone = program.solve(gap=0.02, workers=1, checkpoint=path)
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        others = [program.solve(gap=0.02, workers=3), program.solve(gap=0.02, executor=executor)]
    for other in (*others, program.solve(gap=0.02, checkpoint=path)):
        assert (numbers(other), other.constraints) == (numbers(alone), alone.constraints)
    with pytest.raises(pyscpb.DataError, match="another model"):
        shop(2, emergency=3).asking("expectation", "mean").solve(checkpoint=path)


def test_a_saved_result_keeps_its_multipliers(tmp_path):
    store, program = mixed()
    result = program.solve(gap=0.02)
    for suffix in ("json", "html", "xlsx"):
        result.save(tmp_path / f"plan.{suffix}")
    assert pyscpb.load_result(tmp_path / "plan.json") == result
    assert program.evaluate(tmp_path / "plan.json") == program.evaluate(result)
    assert "at least 0.5" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    table = program.simulate(result, 4096, [store.model.short, store.model.mean])
    assert table["short[1]"].mean() == pytest.approx(2, abs=0.3) and table["mean[1]"].isna().all()
    one = program.recourse(result, {"demand": [150, 90]})
    assert one.solution["short[1]"] + one.solution["bought[1]"] == pytest.approx(
        150 - result["stock[1]"]
    )
    assert "covered must hold with a probability of 0.5" in program.describe()


def test_a_run_without_time_says_that_its_limits_are_not_confirmed():
    result = shop().asking("expectation", "mean").solve(time_limit=1e-6)
    assert (result.status, result.gap) == ("time_limit", None)
    assert "not confirmed to meet mean[1]" in str(result).splitlines()[0]


def test_a_fill_rate_on_a_supply_chain():
    m = supply_chain.model(products=4)
    m.service = pyo.Constraint(expr=m.fill_rate >= 0.99)
    program = pyscpb.TwoStageProgram.from_model(m, [m.supply])
    program.random(
        m.demand,
        lambda rng, size: (
            rng.uniform(0.6, 1.4, (size, 80)) * [each.value for each in m.demand.values()]
        ),
    )
    program.expectation_constraint(m.service)
    result = program.solve(gap=0.01)
    assert result.status == "gap_reached" and result.constraints["service"].limit == 0.99
    assert 0.99 <= program.evaluate(result, 20_000, of=m.fill_rate).mean <= 0.992


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.program.cvar_constraint(s.model.none_short), "range or an equality"),
        (lambda s: s.program.chance_constraint(s.model.covered, 95), "For 95%, pass 0.95"),
        (lambda s: s.program.chance_constraint(s.model.stock), "not the Var stock"),
        (lambda s: s.program.expectation_constraint([]), "an empty list"),
        (lambda s: s.asking("chance", "mean").expectation_constraint(s.model.mean[1]), "twice"),
        (lambda s: s.asking("chance", "mean").solve("scpb1"), 'method="auto"'),
        (lambda s: s.asking("chance", "mean").solve("extensive"), "finitely many"),
        (lambda s: s.asking("chance", "mean").value_of_information(), "not defined with"),
        (
            lambda s: (s.program.chance_constraint(shop().model.mean), s.program.solve()),
            "another model",
        ),
        (
            lambda s: (
                setattr(s.model.short[1], "domain", pyo.Integers),
                s.asking("chance", "mean").solve(),
            ),
            "integer variables short",
        ),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(pyscpb.ModelError, match=message):
        ask(shop())
