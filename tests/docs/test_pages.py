"""The manual's code runs, its links lead somewhere, and it names the real options."""

import inspect
import re
import sys
import types

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.stats

import pyscpb
from pyscpb.api import cli
from pyscpb.core.tuning import Tuning
from pyscpb.solvers.linear.kernel_oracle import KernelOracle
from pyscpb.solvers.projection import feasible_set
from pyscpb.solvers.select import ORACLES
from tests.support import ROOT

PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    """Each block with the number of lines above it."""
    text = read(page)
    found = [block for block in BLOCK.finditer(text) if block[1] == language]
    return [(text.count("\n", 0, block.start(2)), block[2]) for block in found]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page's blocks in one namespace, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")

    def run_page(page):
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "__main__", module)
            for above, code in blocks(page, "python"):
                exec(compile("\n" * above + code, ROOT / page, "exec"), vars(module))
        return module

    return run_page


def check_readme(page, output):
    assert page.result.status == "gap_reached"
    assert page.model.order.value == pytest.approx(107.897, rel=0.01)


def check_tutorial(page, output):
    [(_, description)] = blocks("docs/tutorial.md", "text")
    assert description in output
    assert list(page.forecast_plan.values()) == pytest.approx([800, 300])
    assert list(page.result.decision.values()) == pytest.approx([920, 370], rel=0.03)


CHECKS = {
    "README.md": check_readme,
    "docs/tutorial.md": check_tutorial,
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_runs(page, run, capsys):
    namespace = run(page)
    if page in CHECKS:
        CHECKS[page](namespace, capsys.readouterr().out)


def stores(count=170):
    """Newsvendors under one budget, in a second stage that is large enough for every fast path."""
    m, each = pyo.ConcreteModel(), range(count)
    m.demand = pyo.Param(each, mutable=True, initialize=20)
    m.stock = pyo.Var(each)
    m.short, m.left = (pyo.Var(each, within=pyo.NonNegativeReals) for _ in range(2))
    m.budget = pyo.Constraint(expr=sum(m.stock.values()) <= 20 * count)
    m.served = pyo.Constraint(
        each, rule=lambda m, i: m.stock[i] + m.short[i] - m.left[i] == m.demand[i]
    )
    m.cost = pyo.Objective(expr=sum(5 * m.short[i] + m.left[i] for i in each))
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, lambda rng, size: np.tile(rng.uniform(10, 30, (size, 1)), count))
    assert program._compile().second.size >= max(Tuning.large_lp, Tuning.mean_basis_size)
    return program


def check_stores(result):
    """At the optimum each store has 20, and an expected cost of 15."""
    stock = np.array(list(result.decision.values()))
    cost = (5 * (30 - stock) ** 2 + (stock - 10) ** 2).sum() / 40
    assert result.status == "gap_reached" and stock.sum() <= 20 * len(stock) + 1e-6
    assert cost - 15 * len(stock) <= result.absolute_gap
    assert result.objective.low <= cost <= result.objective.high


def test_the_solver_of_the_architecture_page_solves_a_large_model(run, monkeypatch):
    monkeypatch.setitem(ORACLES, "linear", run("docs/architecture.md").LinprogOracle)
    program = stores()
    assert "solved by linprog" in program.describe()
    check_stores(program.solve(gap=0.05))


def test_the_solver_of_the_architecture_page_solves_many_stages(run, monkeypatch):
    """Each period's demand is 1 or 3. All is best bought at first, up to what may be needed."""
    oracle, heights = run("docs/architecture.md").LinprogOracle, set()
    solve = oracle.solve
    monkeypatch.setattr(oracle, "solve", lambda *a: heights.add(a[0].stage.rows) or solve(*a))
    monkeypatch.setitem(ORACLES, "linear", oracle)
    monkeypatch.setattr(KernelOracle, "__init__", lambda *_: pytest.fail("another oracle"))
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.demand = pyo.Param(m.T, mutable=True, initialize=2)
    m.buy, m.stock = (pyo.Var(m.T, within=pyo.NonNegativeReals) for _ in range(2))
    m.flow = pyo.Constraint(
        m.T,
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.buy[t] - m.demand[t],
    )
    m.cost = pyo.Objective(expr=m.buy[1] + 10 * (m.buy[2] + m.buy[3]))
    program = pyscpb.MultistageProgram.from_model(m, time=m.T)
    program.random(m.demand, scipy.stats.rv_discrete(values=([1, 3], [0.5, 0.5])))
    result = program.solve(method="sddp", gap=1e-4, workers=1)
    assert result.objective.mean == pytest.approx(2 + 6) and len(heights) > 1
    assert program.decide(result, {"demand": [3]})["buy[1]"] == pytest.approx(3 + 6)


def test_the_feasible_set_of_the_architecture_page_solves_a_large_model(run, monkeypatch):
    page, projected = run("docs/architecture.md"), []
    project = page.HalfSpace.__call__
    monkeypatch.setattr(page.HalfSpace, "__call__", lambda *a: projected.append(1) or project(*a))
    monkeypatch.setattr(feasible_set, "CLOSED_FORMS", [*feasible_set.CLOSED_FORMS, page.half_space])
    program = stores()
    assert "a halfspace, in closed form" in program.describe()
    check_stores(program.solve(gap=0.05))
    assert projected


def test_the_files_that_the_architecture_page_names_exist():
    known = [path.as_posix() for top in ("pyscpb", "tests") for path in (ROOT / top).rglob("*.py")]
    named = set(re.findall(r"`([\w/]+\.py)`", read("docs/architecture.md")))
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in known)] == []


def anchors(path):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", read(path)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", read(page))):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("page", PAGES[1:])
def test_an_index_lists_the_page(page):
    """The README lists the pages of docs/, and docs/methods.md those of docs/methods/."""
    folder = page.rpartition("/")[0]
    if folder == "docs":
        assert f"]({page})" in read("README.md")
    else:
        assert f"]({page.removeprefix('docs/')})" in read(f"{folder}.md")


def test_the_page_has_every_option_of_the_command_line(capsys):
    for command in ([], ["solve"], ["evaluate"], ["decide"]):
        with pytest.raises(SystemExit):
            cli.main([*command, "--help"])
    option = re.compile(r"--[a-z][a-z-]+")
    real = set(option.findall(capsys.readouterr().out)) - {"--help"}
    assert set(option.findall(read("docs/cli.md"))) == real


def test_the_commands_of_the_page_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    [(_, commands)] = blocks("docs/cli.md", "sh")
    for line in commands.splitlines():
        words = [str(ROOT / word) if word.endswith(".py") else word for word in line.split()]
        assert cli.main(words[1:]) == 0
    assert "Objective:" in capsys.readouterr().out


def test_the_api_page_has_every_argument():
    calls = [pyscpb.minimize, pyscpb.read_smps, pyscpb.SCPB, pyscpb.RSA, pyscpb.SAA, pyscpb.Auto]
    for program in (pyscpb.TwoStageProgram, pyscpb.MultistageProgram):
        calls += [call for name, call in vars(program).items() if name[0] != "_"]
    names = {
        name for call in filter(callable, calls) for name in inspect.signature(call).parameters
    }
    code = " ".join(re.findall(r"`([^`\n]+)`", read("docs/api.md")))
    assert names - set(re.findall(r"\w+", code)) == {"self"}
