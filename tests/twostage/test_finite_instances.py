"""The public finite instances, solved exactly, against the optima published with them."""

import pytest
from pytest import approx

import pyscpb
from models import farmer
from tests.programs import newsvendor
from tests.readers.smps.published import FIELDS, INTEGER_OPTIMA, OPTIMA, integer_program


@pytest.mark.parametrize(FIELDS, OPTIMA)
def test_the_published_optimum(smps, core, time, stoch, value, tolerance):
    files = (smps / "finite" / name for name in (f"{core}.cor", f"{time}.tim", f"{stoch}.sto"))
    result = pyscpb.read_smps(*files).solve()
    assert (result.status, result.objective.mean) == ("optimal", approx(value, rel=tolerance))
    assert result.objective.low == result.objective.high


def test_a_written_model_reads_back_to_its_optimum(tmp_path):
    farmer.build(textbook=True).write_smps(tmp_path / "farmer")
    result = pyscpb.read_smps(tmp_path / "farmer").solve()
    assert result.objective.mean == approx(-108_390)
    assert list(result.decision.values()) == approx([170, 80, 250])


def test_a_written_sample_keeps_its_sense(tmp_path):
    newsvendor().program.write_smps(tmp_path / "shop", scenarios=1024)
    result = pyscpb.read_smps(tmp_path / "shop").solve()
    assert (result.status, result.sense) == ("optimal", "maximize")
    assert result.decision["order"] == approx(110, abs=100 / 1024)  # one stratum of the sample
    assert result.objective.mean == approx(1200, abs=25 * 100 / 1024)


def test_a_program_from_files_takes_no_distributions(smps):
    with pytest.raises(pyscpb.ModelError, match="stoch file"):
        pyscpb.read_smps(smps / "lands").random("demand", None)


@pytest.mark.parametrize("name", ["sslp_5_25-50", "sizes-3"])
def test_integer_recourse_reaches_the_published_optimum(smps, name):
    result, optimum = integer_program(smps, name).solve(), INTEGER_OPTIMA[name]
    assert result.status in ("optimal", "gap_reached")
    assert result.gap <= 1e-3
    slack = 1e-6 * abs(optimum)
    assert -slack <= result.objective.mean - optimum <= result.absolute_gap + slack
