import os

import pytest

from pyscpb.core.errors import LimitError
from pyscpb.readers.smps import limits
from pyscpb.readers.smps.reader import read_problem
from tests.readers.smps.samples import CORE, read, stoch_of, write


def test_large_file_is_refused_unread(tmp_path):
    os.truncate(write(tmp_path) / "shop.sto", limits.FILE_BYTES + 1)
    with pytest.raises(LimitError, match=r"shop\.sto is larger than the limit of 500 MB"):
        read_problem(tmp_path)


def test_short_file_cannot_claim_a_huge_table(tmp_path):
    rows = range(5000)
    core = CORE.replace("COLUMNS", "".join(f" L R{i}\n" for i in rows) + "COLUMNS")
    root = ["SCENARIOS", "SC A ROOT 1 LATER", *(f"RHS R{i} 1" for i in rows)]
    with pytest.raises(LimitError, match="outcomes times random values"):
        read(tmp_path, core, stoch=stoch_of(*root, *(f"SC S{i} A 0 LATER" for i in rows)))


@pytest.mark.parametrize(
    "limit",
    [
        *("LINE_CHARACTERS", "NAME_CHARACTERS", "NAMES", "ENTRIES"),
        *("RANDOM_VALUES", "CONTINUOUS_VALUES", "OUTCOMES"),
    ],
)
def test_each_limit_holds(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    stoch = stoch_of(
        *("INDEP NORMAL", "RHS DEMAND 1 1", "RHS STOCK 1 1"),
        *("INDEP DISCRETE", "SELL COST 1 .5", "SELL COST 2 .5"),
    )
    with pytest.raises(LimitError, match=r"line \d+: more than 1 "):
        read(tmp_path, stoch=stoch)
