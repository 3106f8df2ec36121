"""Imports run one way. Imports inside functions and for type checking count too."""

import ast
import graphlib
import subprocess
import sys

import pytest

from tests.support import ROOT

# From the bottom. A part imports only from itself and from the rows before its own.
LAYERS = [
    "core",
    "tables",
    "uncertainty results",
    "reformulation",
    "readers solvers",
    "runtime",
    "recourse",
    "statistics",
    "twostage",
    "multistage",
    "api",
    "__init__ __main__",
]
LEVEL = {part: level for level, row in enumerate(LAYERS) for part in row.split()}
SOLVERS = {"casadi", "clarabel", "cyipopt", "daqp", "highspy", "piqp"}
OPTIONAL = {"casadi", "cyipopt", "distributed", "matplotlib", "openpyxl", "pandas"}
OPTIONAL |= {"filelock", "platformdirs", "pydantic"}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted((ROOT / "pyscpb").rglob("*.py"))
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module


IMPORTS = {module: set(imports_of(path)) for module, path in FILES.items()}


def part(module):
    return [*module.split("."), "__init__"][1]


def package(module):
    return module.split(".")[0]


def reached_from(module):
    found, waiting = set(), [module]
    while waiting:
        new = IMPORTS.get(waiting.pop(), set()) - found
        found |= new
        waiting += new
    return found


def test_every_part_has_a_layer():
    assert {part(module) for module in FILES} == set(LEVEL)


def test_imports_point_down():
    upward = [
        f"{module} imports {name}"
        for module, names in IMPORTS.items()
        for name in names
        if package(name) == "pyscpb" and part(name) != part(module)
        if LEVEL[part(name)] >= LEVEL[part(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises CycleError, with the cycle


@pytest.mark.parametrize(
    ("packages", "allowed"),
    [
        ({"pyomo"}, {"readers"}),
        (SOLVERS, {"solvers", "runtime"}),  # the last resets HiGHS's threads
        ({"models", "examples", "tests"}, set()),
    ],
)
def test_other_packages_stay_in_their_parts(packages, allowed):
    users = {module for module, names in IMPORTS.items() if packages & set(map(package, names))}
    assert {module for module in users if part(module) not in allowed} == set()


def test_scpb_knows_no_solver_and_no_model():
    reached = reached_from("pyscpb.twostage.sa.scpb")
    assert not set(map(package, reached)) & (SOLVERS | {"pyomo"})
    assert {part(name) for name in reached if name in FILES} <= {"twostage", "core"}


def test_importing_loads_no_optional_package_and_no_pyomo():
    command = [sys.executable, "-c", "import sys, pyscpb.api.cli; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert not set(loaded.split()) & (OPTIONAL | {"pyomo"})
