"""mpi-sppy's model files on the command line, against its own `generic_cylinders --EF`."""

import sys
from types import SimpleNamespace

import pytest
from mpisppy.generic.ef import do_EF
from mpisppy.generic.parsing import parse_args
from pytest import approx

import pyscpb
from tests.api.test_cli import run  # noqa: F401

# ruff: noqa: F811

COMMON = """
import pyomo.environ as pyo
from mpisppy.utils import sputils

def scenario_names_creator(count, start=0):
    return [f"scen{start + number}" for number in range(count)]

def scenario_denouement(rank, name, scenario):
    pass
"""
SHOP = (
    COMMON
    + """
def scenario_creator(name, rush=4, gap=0, whole=False, fees=(), count=None, shift=0):
    number = sputils.extract_num(name)
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(within=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    m.rushed = pyo.Var(within=pyo.NonNegativeReals)
    m.served = pyo.Constraint(expr=m.stock + m.rushed >= 80.5 + shift + (25 + gap) * number)
    m.cost = pyo.Objective(expr=3 * m.stock + rush * m.rushed + sum(fees))
    sputils.attach_root_node(m, 3 * m.stock, [m.stock])
    m._mpisppy_probability = 0 if number % count == 1 else 1 / (count - 1)
    return m

def inparser_adder(cfg):
    from pyomo.common.config import ListOf

    cfg.num_scens_required()
    cfg.add_to_config("rush_price", "of 100% more speed", float, 7.0)
    cfg.add_to_config("gap", "between the demands", float, 5.0)
    cfg.add_to_config("whole", "stock whole cases", bool, False)
    cfg.add_to_config("fees", "fixed costs", ListOf(float), None)

def kw_creator(cfg):
    keywords = {"rush": cfg.rush_price, "gap": cfg.gap, "whole": cfg.whole, "fees": cfg.fees or ()}
    return keywords | {"count": cfg.num_scens, "shift": cfg.seed % 10}
"""
)
DEPOT = (
    COMMON
    + """
from tests.readers.pyomo.creators import depot as scenario_creator

def inparser_adder(cfg):
    cfg.multistage()
    cfg.add_to_config("holding", "cost of stock", float, 1.5)
    cfg.add_to_config("never", "a scenario of probability 0", int, 1)

def kw_creator(cfg):
    keywords = {"holding": cfg.holding, "impossible": [cfg.never]}
    return keywords | {"branching_factors": cfg.branching_factors}
"""
)


@pytest.fixture
def theirs(monkeypatch):
    def optimum(source, words):
        exec(source, defined := {})
        module = SimpleNamespace(**defined)
        monkeypatch.setattr(sys, "argv", ["", "--EF", "--EF-solver-name", "highs", *words])
        config = parse_args(module)
        creator, keywords = module.scenario_creator, module.kw_creator(config)
        form = do_EF(module, config, creator, keywords, module.scenario_denouement)
        return form.get_objective_value()

    return optimum


@pytest.fixture
def ours(run, tmp_path):
    def optimum(source, line):
        (tmp_path / "model.py").write_text(source)
        status, _, err = run(f"solve {line} --output plan.json")
        assert (status, err) == (0, "")
        return pyscpb.load_result("plan.json").objective.mean

    return optimum


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        (SHOP, "--num-scens 4"),
        (SHOP, "--num-scens=5 --rush-price 20 --whole --fees=3"),
        (SHOP, "--num-scens 3 --seed 7"),
        (DEPOT, "--branching-factors 3,2"),
        (DEPOT, "--hold 0.1 --never 5 --branching-factors 2,3,2"),
    ],
    ids=lambda text: text if text.startswith("--") else "",
)
def test_the_same_flags_give_the_same_optimum(ours, theirs, run, source, flags):
    found = ours(source, f"model.py {flags}")
    status, out, _ = run(f"evaluate model.py plan.json {flags}")
    assert status == 0 and float(out.split()[1].replace(",", "")) == approx(found, rel=1e-4)
    assert found == approx(theirs(source, flags.split()))


def test_a_flag_of_both_is_told_apart(ours, theirs, run):
    found = ours(SHOP, "--gap 2% model.py --scenarios 4 --model-gap -3")
    assert pyscpb.load_result("plan.json").settings["gap"] == 0.02
    status, _, err = run("solve model.py --scenarios 4 --gap 0.1")
    assert status == 2 and "--model-gap" in err and "before the path" in err
    assert found == approx(theirs(SHOP, ["--num-scens", "4", "--gap=-3"]))


def test_later_scenarios_can_be_chosen(ours):
    """Of the scenarios 2 and 3, only the first can happen. Its demand is 80.5 + 4 + 60."""
    assert ours(SHOP, "model.py --scenarios 2 --first-scenario 2") == approx(3 * 144.5)


def test_a_file_of_options_is_read(ours, theirs, tmp_path):
    (tmp_path / "options.txt").write_text("holding: 0.2\nbranching_factors: 2 2\n")
    flags = "--config-file options.txt"
    assert ours(DEPOT, f"model.py {flags}") == approx(theirs(DEPOT, flags.split()))


def test_a_helper_object_and_a_callback_have_their_say(ours, theirs):
    more = """
def get_mpisppy_helper_object(cfg):
    from types import SimpleNamespace

    def ef_dict_callback(form, cfg):
        form["scenario_creator_kwargs"]["rush"] = 20

    return SimpleNamespace(**globals(), ef_dict_callback=ef_dict_callback)
"""
    found = ours(SHOP + more, "model.py --scenarios 4")
    assert found == approx(theirs(SHOP, ["--num-scens", "4", "--rush-price", "20"]))


def test_help_lists_the_options_of_the_file(run, tmp_path):
    (tmp_path / "model.py").write_text(SHOP)
    status, out, _ = run("solve model.py --help")
    assert status == 0 and "--model-gap" in out and "--max-iterations" not in out
    assert "of 100% more speed; by default 7.0" in " ".join(out.split())


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (SHOP, "", "--scenarios N"),
        (DEPOT, "", "--branching-factors"),
        (DEPOT, "--branching-factors 3 2", "in quotes"),
        (SHOP, "--scenarios 3 --ga 0.1", "unrecognized arguments: --ga"),
        (DEPOT, "--branching-factors 3,0", "whole numbers from 1"),
        (DEPOT, "--branching-factors 3,2 --scenarios 5", "make 6"),
        (SHOP, "--scenarios 3 --max-iterations 9", "own algorithms do not apply"),
        (SHOP, "--scenarios 3 --rush-price dear", "rush_price"),
        (SHOP + "del kw_creator", "--scenarios 3 --whole", "no kw_creator"),
        (SHOP.replace("cfg.whole", "cfg.hole"), "--scenarios 3", "hole"),
    ],
    ids=lambda text: text if len(text) < 50 else "",
)
def test_a_mistake_is_named(run, tmp_path, source, flags, message):
    (tmp_path / "model.py").write_text(source)
    status, out, err = run(f"solve model.py {flags}")
    assert status and not out and message in err and "Traceback" not in err


def test_without_mpi_sppy_the_cure_is_named(run, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("def scenario_creator(name): ...\ndef kw_creator(cfg): ...")
    monkeypatch.setitem(sys.modules, "mpisppy.generic.parsing", None)
    status, _, err = run("solve model.py --scenarios 3")
    assert status == 1 and 'pip install "mpi-sppy' in err
