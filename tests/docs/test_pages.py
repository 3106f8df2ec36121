"""The manual's code runs, its links lead somewhere, and it names the real options."""

import inspect
import re
import sys
import types

import numpy as np
import pyomo.environ as pyo
import pytest

import pyscpb
from pyscpb import cli
from pyscpb.solvers.select import ORACLES
from tests.support import ROOT

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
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


def check_architecture(page, output):
    """The sketch of an oracle solves a real program."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.stock, m.short, m.left = (pyo.Var(bounds=(0, 100)) for _ in range(3))
    m.served = pyo.Constraint(expr=m.stock + m.short - m.left == m.demand)
    m.cost = pyo.Objective(expr=5 * m.short + m.left)
    program = pyscpb.TwoStageProgram.from_model(m, [m.stock])
    program.random(m.demand, pyscpb.Empirical(np.array([10.0, 30.0])))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ORACLES, "linear", page.LinprogOracle)
        assert "linprog" in program.describe()
        found = program.recourse({"stock": 20}, {"demand": 30})
    assert (found.value, found.subgradient["stock"]) == pytest.approx((50, -5))


CHECKS = {
    "README.md": check_readme,
    "docs/tutorial.md": check_tutorial,
    "docs/architecture.md": check_architecture,
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_runs(page, run, capsys):
    namespace = run(page)
    if page in CHECKS:
        CHECKS[page](namespace, capsys.readouterr().out)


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


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in read("README.md")] == []


def test_the_page_has_every_option_of_the_command_line(capsys):
    for command in ([], ["solve"], ["evaluate"]):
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
    calls += [call for name, call in vars(pyscpb.TwoStageProgram).items() if name[0] != "_"]
    names = {
        name for call in filter(callable, calls) for name in inspect.signature(call).parameters
    }
    code = " ".join(re.findall(r"`([^`\n]+)`", read("docs/api.md")))
    assert names - set(re.findall(r"\w+", code)) == {"self"}
