import subprocess
import sys

import pytest
from pytest import approx

import pyscpb
from pyscpb.api.cli import main
from tests.programs import newsvendor, numbers, profit
from tests.support import ROOT

SHOP = "from tests.programs import *\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds shop.py, and gives its status and text."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "shop.py").write_text(SHOP + "program = newsvendor().program\n")

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_the_real_command(tmp_path):
    command = [sys.executable, "-m", "pyscpb", "solve", ROOT / "models" / "newsvendor.py"]
    done = subprocess.run([*command, "--output", "a.json"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert pyscpb.load_result(tmp_path / "a.json").decision == approx({"order": 107.897}, rel=0.01)


def test_every_flag_reaches_the_solve(run, tmp_path):
    status, out, err = run(
        "solve shop.py --method saa --gap 2% --absolute-gap 0.5 --max-samples 2e4 --time-limit 99 "
        "--confidence 0.9 --cvar 0.8 2 --seed 5 --workers 2 --checkpoint work --output a.json "
        "--output a.csv --output a.xlsx --output a.html"
    )
    assert (status, err) == (0, "") and "order" in out
    same = newsvendor().program.solve(
        "saa", 0.02, 0.5, 0.9, 20_000, 99, 5, risk=pyscpb.CVaR(0.8, 2)
    )
    saved = pyscpb.load_result("a.json")
    assert numbers(saved) == numbers(same) and saved.settings == same.settings
    assert all((tmp_path / name).stat().st_size for name in ("work", "a.csv", "a.xlsx", "a.html"))


def test_an_instance_without_a_certificate(run, smps):
    assert run(f"solve {smps}/lands --gap none --max-samples 500 --output a.json")[0] == 0
    assert pyscpb.load_result("a.json").gap is None


def test_an_edited_plan_is_scored(run, tmp_path):
    (tmp_path / "plan.json").write_text('{"order": 40}')
    status, out, _ = run("evaluate shop.py plan.json --samples 1e3 --seed 1 --cvar 0.5 0.25")
    assert status == 0 and f"{1.25 * profit(40):.0f}" in out
    (tmp_path / "strict.py").write_text(SHOP + "program = must_serve(UNIFORM).program")
    (tmp_path / "plan.json").write_text('{"order": 100}')
    assert run("evaluate strict.py plan.json")[0] == 1
    assert "50%" in run("evaluate strict.py plan.json --conditional")[1]


SHORTAGE = """
import pyomo.environ as pyo
import pyscpb

m = pyo.ConcreteModel()
m.demand = pyo.Param({sets}, mutable=True, initialize=0)
m.stock, m.short = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, None))
m.served = pyo.Constraint(expr=m.stock + m.short >= m.demand[{element}])
m.cost = pyo.Objective(expr=m.stock + 2 * m.short)
program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.stock])
program.random(m.demand, pyscpb.Empirical([[0] * len(m.demand), [1] * len(m.demand)]))
"""


@pytest.fixture
def backtest(run, tmp_path):
    """Scores an empty stock on a history, and so prints twice one element's mean demand."""

    def command(sets, element, lines, flags):
        (tmp_path / "model.py").write_text(SHORTAGE.format(sets=sets, element=element))
        (tmp_path / "plan.json").write_text('{"stock": 0}')
        (tmp_path / "past.csv").write_text("\n".join(lines))
        return run(f"evaluate model.py plan.json --history past.csv {flags}")[:2]

    return command


@pytest.mark.parametrize(("first", "second", "cost"), [("from", "to", 200), ("to", "from", 10)])
def test_the_index_columns_of_a_history_are_named(backtest, first, second, cost):
    trips = ["A,A,0", "B,A,100", "A,B,5", "B,B,0"]
    lines = ["week,to,from,trips", *(f"{week},{trip}" for week in (1, 2) for trip in trips)]
    case = '["A", "B"], ["A", "B"]', '"A", "B"', lines
    flags = "--scenario-column week --value-column trips"
    assert backtest(*case, flags) == (1, "")
    flags += f" --index-column {first} --index-column {second}"
    assert backtest(*case, flags) == (0, f"Objective: {cost}\n")


@pytest.mark.parametrize(("stamped", "cost"), [("start", 10), ("end", 12)])
def test_the_timestamps_of_a_history_start_or_end_their_hours(backtest, stamped, cost):
    lines = [f"2024-03-0{1 + k // 24} {k % 24:02}:00,{k % 24}" for k in range(1, 73)]
    flags = f"--scenario-column t --value-column v --period day --missing drop --stamped {stamped}"
    assert backtest("range(24)", 5, ["t,v", *lines], flags) == (0, f"Objective: {cost}\n")


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        ("x = 1", "", "must define `program`"),
        ("def build():\n    return 1 / 0", "", "line 2: ZeroDivisionError"),
        ("def build(size): ...", "", "size"),
        ("x = (", "", "SyntaxError"),
        ("raise SystemExit(0)", "", "SystemExit"),
        (SHOP + "program = must_serve(UNIFORM, 60).program", "", "served"),
        ("1 / 0", "--output missing/a.json", "missing does not exist"),
        ("1 / 0", "--output a.txt", ".json"),
        ("1 / 0", f"--output {'a' * 300}.json", "too long"),
        ("1 / 0", "--output a.json --checkpoint a.json", "both"),
    ],
)
def test_a_mistake_gets_one_message(run, tmp_path, source, arguments, message):
    (tmp_path / "model.py").write_text(source)
    status, out, err = run(f"solve model.py {arguments}")
    assert (status, out) == (1, "") and message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("solve nowhere", "nowhere"),
        ("solve nowhere.py", "nowhere.py"),
        ("solve shop.py --gap tight", "1%"),
        ("solve shop.py --method simplex", "scpb1"),
        ("solve shop.py --method extensive", "finitely many"),
        ("solve shop.py --cvar 95 1", "level"),
        ("solve shop.py --max-samples 0.5", "max_samples"),
        ("solve shop.py --checkpoint shop.py", "left as it is"),
        ("solve shop.py --scheduler nonsense://127.0.0.1:0", "scheduler"),
        ("evaluate shop.py nowhere.csv", "nowhere.csv"),
        ("solve a\0", "NUL"),
        ("solve a\0.py", "NUL"),
        ("solve shop.py --output a\0.json", "NUL"),
        ("solve shop.py --checkpoint a\0", "NUL"),
        ("solve shop.py --output a.json --checkpoint a\0", "NUL"),
        ("evaluate shop.py a\0.json", "NUL"),
    ],
)
def test_a_bad_command_line(run, line, message):
    status, out, err = run(line)
    assert status and not out and message in err and "Traceback" not in err


def test_the_flags_for_a_history(run, tmp_path):
    source = """
from tests.statistics.histories import demands, products
program = products(demands(0, 12, 1))[1]
"""
    (tmp_path / "short.py").write_text(source)
    (tmp_path / "rows.csv").write_text("demand\n90\n120\n105\n")

    def solved(*flags):
        assert main(["solve", "short.py", "--output", "plan.json", *flags]) == 0
        return pyscpb.load_result(tmp_path / "plan.json")

    assert solved("--no-cross-validate").out_of_sample is None
    assert "regularize" in solved("--regularize", "auto").details
    assert solved().out_of_sample is not None
