"""The public finite instances, solved exactly, against the optima published with them."""

import pytest
from pytest import approx

import pyscpb
from models import farmer
from tests.programs import newsvendor

EXACT = 1e-7


# Where the published value keeps probabilities that do not sum to 1, their miss is the tolerance.
@pytest.mark.parametrize(
    ("core", "time", "stoch", "value", "tolerance"),
    [
        ("fxm", "fxm-2", "fxm-2-6", 18_417.0656, 2e-5),
        ("fxm", "fxm-2", "fxm-2-16", 18_416.7590, EXACT),
        ("fxm", "fxm-2", "fxmev", 18_416.759028, EXACT),  # Netlib's SCFXM1
        ("pltexpa-2", "pltexpa-2", "pltexpa-2-6", -9.479354, EXACT),
        ("pltexpa-2", "pltexpa-2", "pltexpa-2-16", -9.663308, 2e-4),
        ("stormg2", "stormg2", "stormg2-27", 15_508_982.3055, EXACT),
        ("stormg2", "stormg2", "stormg2-1000", 15_802_589.698, EXACT),
        ("chem", "chem", "chem", -13_009.166667, EXACT),
        ("lands", "lands", "lands", 381.853333, EXACT),
        ("lands", "lands", "lands-blocks", 381.853333, EXACT),
        ("airl", "airl", "airl-first", 249_101.672072, EXACT),
        ("airl", "airl", "airl-second", 269_665.498390, EXACT),
        ("env", "env", "env-aggr", 20_478.698994, EXACT),
        ("env-diss", "env", "env-aggr", 15_963.929095, EXACT),
        ("env", "env", "env-1200", 22_428.908233, EXACT),
        ("bl42", "bl42", "bl42", 30.94, EXACT),
        ("bl51", "bl51", "bl51", 1.0, EXACT),
    ],
)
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
