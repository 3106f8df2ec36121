import pytest

from pyscpb.errors import DataError
from pyscpb.smps.reader import read_problem
from tests.smps.samples import stoch_of, write

OTHER = stoch_of("INDEP DISCRETE", "SELL COST -2 1")


@pytest.mark.parametrize("name", ["", "shop", "shop.cor", "shop.tim", "shop.sto"])
def test_folder_stem_or_any_file(tmp_path, name):
    assert read_problem(str(write(tmp_path) / name)).sampler.names == ("RHS[DEMAND]",)


@pytest.mark.parametrize(
    "names",
    [("A.COR", "A.TIM", "a.STO"), ("a.core", "a.time", "a.stoch"), ("a.mps", "b.tim", "c.sto")],
)
def test_other_names(tmp_path, names):
    for old, new in zip(("shop.cor", "shop.tim", "shop.sto"), names, strict=True):
        (write(tmp_path) / old).rename(tmp_path / new)
    for leftover in tmp_path.glob("shop.*"):
        leftover.unlink()
    for name in ("", *names):
        assert read_problem(tmp_path / name).sampler.size == 1


def test_several_stoch_files(tmp_path):
    (write(tmp_path) / "shop-price.sto").write_text(OTHER)
    with pytest.raises(DataError, match=r"which stoch file.*shop-price\.sto, shop\.sto"):
        read_problem(tmp_path)
    assert read_problem(tmp_path / "shop").sampler.names == ("RHS[DEMAND]",)
    assert read_problem(tmp_path / "shop-price.sto").sampler.names == ("SELL[COST]",)
    assert read_problem(tmp_path, stoch=tmp_path / "shop-price.sto").sampler.size == 1


def test_the_file_of_another_instance_is_not_borrowed(tmp_path):
    (write(write(tmp_path), stem="other") / "shop.sto").unlink()
    with pytest.raises(DataError, match="which stoch file"):
        read_problem(tmp_path / "shop.cor")


def test_what_is_missing_is_named(tmp_path):
    with pytest.raises(DataError, match="no core file"):
        read_problem(tmp_path)
    for name in ("shoe", "shoe.cor", "absent/shop", "nul\0"):
        with pytest.raises(DataError, match="no file or folder"):
            read_problem(write(tmp_path) / name)
    with pytest.raises(DataError, match=r"no file .*absent\.tim"):
        read_problem(tmp_path / "shop.cor", tmp_path / "absent.tim", tmp_path / "shop.sto")
    with pytest.raises(DataError, match="order core, time, stoch"):
        read_problem(tmp_path / "shop.cor", tmp_path / "shop.sto", tmp_path / "shop.tim")
    with pytest.raises(DataError, match="by their paths"):
        read_problem(None)
