"""An instance whose files state no sense."""

import pytest

import pyscpb
from tests.programs import newsvendor


def test_it_is_minimised_unless_it_is_to_be_maximised(tmp_path):
    newsvendor(pyscpb.Empirical([80.0, 120.0])).program.write_smps(tmp_path / "news")
    [core] = tmp_path.rglob("*.cor")
    core.write_text(core.read_text().replace("OBJSENSE\n    MAX\n", ""))
    assert pyscpb.read_smps(core).solve().sense == "minimize"
    result = pyscpb.read_smps(core, maximize=True).solve()
    assert result.objective.mean == pytest.approx(25 * 100 - 10 * 120)
