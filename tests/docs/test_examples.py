"""Every example runs, in an empty folder, and gives what it says."""

import runpy
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import scipy.stats

from tests.support import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names_after(example):
    return runpy.run_path(str(EXAMPLES / f"{example}.py"), run_name="__main__")


def output_of(example, *arguments):
    command = [sys.executable, "-X", "utf8", EXAMPLES / f"{example}.py", *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def lines_of(example):
    return (EXAMPLES / f"{example}.py").read_text(encoding="utf-8").splitlines()


def test_every_example_has_a_test():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= set(globals())


def test_operate_a_battery():
    days = [line.split() for line in output_of("operate_a_battery", "2").splitlines()[-2:]]
    assert [day[1] for day in days] == ["1:", "2:"]
    assert all(float(day[5].rstrip("%,")) <= 2 for day in days)
    lines = lines_of("operate_a_battery")
    assert len(lines) - lines.index("# The operation.") <= 25


def test_farmer():
    result = names_after("farmer")["result"]
    assert result.status == "gap_reached"
    # The optimum for uniform yields in Birge and Louveaux's section 1.1.
    assert list(result.decision.values()) == pytest.approx([135.83, 85.07, 279.10], abs=5)
    assert len(lines_of("farmer")) <= 30


def test_history_to_report(tmp_path):
    names = names_after("history_to_report")
    result, goods = names["result"], names["GOODS"]
    demand = np.loadtxt(EXAMPLES / "synthetic_sales.csv", delimiter=",", skiprows=3)[:, 1:]
    baked = np.array([result.decision[f"baked[{good}]"] for good in goods])
    price, cost = ([names[table][good] for good in goods] for table in ("PRICE", "COST"))
    profits = np.sort(np.minimum(demand, baked) @ price - baked @ cost)
    assert result.status == "optimal"
    assert result.objective.mean == pytest.approx(profits.mean() + 0.5 * profits[:8].mean())
    assert result.out_of_sample.low < result.objective.mean < result.out_of_sample.high
    assert "baked" in (tmp_path / "plan.html").read_text(encoding="utf-8")

    lines = lines_of("history_to_report")
    start, end = (i for i, line in enumerate(lines) if line.startswith("# The "))
    assert len(lines) - (end - start) <= 15


def test_numpy_oracle():
    assert names_after("numpy_oracle")["found"].x == pytest.approx([1.9, -0.9, *[0] * 6], abs=0.05)


def test_nonlinear_recourse(ipopt):
    result = names_after("nonlinear_recourse")["result"]
    assert result.status == "optimal"
    assert result.decision["stored"] == pytest.approx(4, rel=1e-3)
    assert result.objective.mean == pytest.approx(10 * np.log(5) - 8)


def test_dask_cluster():
    assert "The same in one process: True" in output_of("dask_cluster")


def test_reproduce_paper(tmp_path):
    output = output_of("reproduce_paper", "--quick")
    table = output.split("not reached by E-SA, long\n\n")[1].split("\n\n")[0]
    rows = [line.split(" | ") for line in table.splitlines() if line[2] in "AB"]
    assert len(rows) == 4
    assert all(float(row[2].split()[0]) > 90 for row in rows)  # as in the paper
    assert (tmp_path / "cycle_lengths.png").read_bytes().startswith(b"\x89PNG")


def test_service_level():
    names = names_after("service_level")
    result, usual = names["result"], np.array(list(names["USUAL"].values()))
    stock, distribution = result["stock"].to_numpy(), scipy.stats.gamma(9, scale=usual / 9)
    short = usual * scipy.stats.gamma(10, scale=usual / 9).sf(stock) - stock * distribution.sf(
        stock
    )
    assert result.status == "gap_reached" and 0.9 <= distribution.cdf(stock).prod() <= 0.91
    assert (short <= 0.02 * usual).all()


def test_backtest(tmp_path):
    names = names_after("backtest")
    sent = names["result"]["sent"]
    weeks = names["held_out"].pivot(index="week", columns=["good", "shop"], values="litres")[
        sent.index
    ]
    price, cost = (
        sent.index.get_level_values("goods").map(names[table]) for table in ("PRICE", "COST")
    )
    profits = np.minimum(weeks.to_numpy(), sent.to_numpy()) @ price.to_numpy() - sent @ cost
    assert names["backtest"].mean == pytest.approx(profits.mean())
    assert names["what_if"].mean < names["result"].indicators["fill_rate"].mean
    assert "Cooler space" in (tmp_path / "plan.html").read_text(encoding="utf-8")

    lines = lines_of("backtest")
    start, end = (i for i, line in enumerate(lines) if line.startswith("# The "))
    assert sum(map(bool, lines[1:start] + lines[end:])) <= 20


def test_the_notebook_in_a_real_kernel(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    book = nbformat.read(EXAMPLES / "notebook.ipynb", as_version=4)
    nbclient.NotebookClient(book, timeout=300).execute()
    solving, plotting = (cell.outputs for cell in book.cells[-2:])
    bars = [each.get("text") or each.get("data", {}).get("text/plain", "") for each in solving[:-1]]
    assert "samples" in "".join(bars)
    assert "Expected profit 1,2" in solving[-1].data["text/html"]
    assert any("image/png" in each.get("data", {}) for each in plotting)
