"""A stored policy of any format version opens, and decides as it did when it was stored."""

import dataclasses
import json
from pathlib import Path

import pytest

import pyscpb
from pyscpb.multistage.storage.policy import FORMAT_VERSION
from tests.multistage.stored import PATHS, PROGRAMS

FOLDER = Path(__file__).parent / "policies"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", PROGRAMS)
def test_it_decides_the_same(name, version):
    program, stored = PROGRAMS[name](), FOLDER / f"{name}_{version}.json"
    decisions = json.loads((FOLDER / f"{name}_{version}_decisions.json").read_text())
    for path, then in zip(PATHS, decisions, strict=True):
        assert program.decide(stored, path) == pytest.approx(then, abs=1e-7)


def test_a_later_version_is_refused():
    result = pyscpb.load_result(FOLDER / "tree_2.json")
    later = dataclasses.replace(result, policy={**result.policy, "format_version": 99})
    with pytest.raises(pyscpb.DataError, match=r"format version 99.*Upgrade"):
        PROGRAMS["tree"]().decide(later, PATHS[0])
