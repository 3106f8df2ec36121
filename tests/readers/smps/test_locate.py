import pytest

from pyscpb.core.errors import DataError
from pyscpb.readers.smps.reader import read_problem
from tests.readers.smps.samples import stoch_of, write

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


def test_a_numbered_stoch_file(tmp_path):
    (write(write(tmp_path), stem="other") / "shop.sto").rename(tmp_path / "shop.1.sto")
    for name in ("shop", "shop.cor", "shop.1", "shop.1.sto"):
        assert read_problem(tmp_path / name).sampler.names == ("RHS[DEMAND]",)
    (tmp_path / "shop.2.sto").write_text(OTHER)
    assert read_problem(tmp_path / "shop.2.sto").sampler.names == ("SELL[COST]",)
    with pytest.raises(DataError, match=r"which stoch file.*shop\.1\.sto, shop\.2\.sto"):
        read_problem(tmp_path / "shop.cor")


def test_a_file_that_lists_the_three(tmp_path):
    (write(tmp_path) / "data").mkdir()
    (tmp_path / "data" / "prices.sto").write_text(OTHER)
    (tmp_path / "case.smps").write_bytes(b"* May\r\ndata/prices.sto\r\n\r\nshop.cor \r\nshop.tim")
    for name in ("case.smps", "case"):
        assert read_problem(tmp_path / name).sampler.names == ("SELL[COST]",)
    other = read_problem(tmp_path / "case.smps", stoch=tmp_path / "shop.sto")
    assert other.sampler.names == ("RHS[DEMAND]",)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("", "lists no stoch file"),
        ("absent.sto", r"no file .*absent\.sto"),
        ("other.cor", "line 3: other.cor is a second core file"),
        ("shop.txt", "line 3: expected the name of a"),
        ("a\0.sto", "NUL"),
    ],
)
def test_a_faulty_list_is_refused(tmp_path, last, message):
    (write(tmp_path) / "shop.smps").write_text(f"shop.cor\nshop.tim\n{last}")
    with pytest.raises(DataError, match=message):
        read_problem(tmp_path / "shop.smps")
