import pytest

import pyscpb
from tests.readers.smps.samples import stoch_of, write


@pytest.mark.parametrize("sampling", ["sobol", "independent"])
@pytest.mark.parametrize(
    ("lines", "title"),
    [
        ("INDEP; RHS DEMAND 4 .5; RHS DEMAND 8 .5002", "RHS[DEMAND]"),
        ("BLOCKS; BL B LATER .5; RHS DEMAND 4; BL B LATER .5002; RHS DEMAND 8", "the block B"),
        ("SCENARIOS; SC A ROOT .5; RHS DEMAND 4; SC B A .5002; RHS DEMAND 8", "the scenarios"),
    ],
)
def test_normalised_probabilities_get_a_note(tmp_path, lines, title, sampling):
    write(tmp_path, stoch=stoch_of(*lines.split("; ")))
    program = pyscpb.read_smps(tmp_path, sampling=sampling)
    result = program.solve()
    (note,) = result.notes
    assert f"sum to 1.0002 for {title}" in note
    assert note in program.describe() and "1.0002" in str(result)
    assert result.objective.mean == pytest.approx(8 - 3 * (4 * 0.5 + 8 * 0.5002) / 1.0002)


def test_probabilities_at_full_precision_get_none(tmp_path):
    write(tmp_path, stoch=stoch_of("INDEP", *(f"RHS DEMAND {k} {1 / 49}" for k in range(49))))
    assert pyscpb.read_smps(tmp_path).solve().notes == ()
