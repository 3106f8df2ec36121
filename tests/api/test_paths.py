"""A path that no file can have is an error of ours, wherever it is given."""

import pytest

import pyscpb
from tests.readers.smps.samples import write

RESULT = pyscpb.Result(
    decision={"ORDER": 8.0},
    objective=pyscpb.Estimate(mean=-10.0, low=-10.0, high=-10.0),
    gap=0.0,
    absolute_gap=0.0,
    status="gap_reached",
    samples=2,
    sense="minimize",
)
USES = {
    "read_smps": lambda program, path: pyscpb.read_smps(path),
    "time and stoch": lambda program, path: pyscpb.read_smps("shop.cor", path, path),
    "Empirical": lambda program, path: pyscpb.Empirical(path),
    "save": lambda program, path: RESULT.save(path),
    "load_result": lambda program, path: pyscpb.load_result(path),
    "evaluate": lambda program, path: program.evaluate(path),
    "checkpoint": lambda program, path: program.solve(checkpoint=path),
    "write_smps": lambda program, path: program.write_smps(path),
}


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path))
    return pyscpb.read_smps(tmp_path)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("path", ["a\0.json", "data\0/a.csv", "a.json\0"])
def test_a_nul_in_a_path(program, use, path):
    with pytest.raises(pyscpb.DataError, match=r"\\x00.*NUL character"):
        USES[use](program, path)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("path", ["\ud800/a.json", "a" * 300 + ".json"], ids=["surrogate", "long"])
def test_other_impossible_paths(program, use, path):
    if use == "write_smps":  # which would create the folder where a name may hold a surrogate
        path = f"shop.cor/{path}"
    with pytest.raises(pyscpb.DataError):
        USES[use](program, path)
