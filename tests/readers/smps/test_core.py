import gzip
import random
import re
from math import inf

import pytest

from pyscpb.core.errors import DataError
from pyscpb.readers.smps.reader import read_problem
from tests.readers.smps.extensive import optimum
from tests.readers.smps.samples import CORE, OPTIMUM, STOCH, TIME, core_with, read, stoch_of, write

pytestmark = pytest.mark.filterwarnings("error")
MARKED = CORE.replace("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n").replace(
    "    SELL      COST", " M 'MARKER' 'INTEND'\n    SELL      COST"
)
LAYOUTS = {
    "tabs": lambda text: re.sub(" +", "\t", text),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: "\ufeff" + text,
    "indented headers": lambda text: re.sub("(?m)^", " ", text),
    "unindented data": lambda text: re.sub("(?m)^ +", "", text),
    "lower case": str.lower,
    "comments": lambda text: text.encode().replace(b"\n", b"\n* caf\xe9\n\n") + b"\x1a",
    "latin names": lambda text: text.replace("SELL", "VENDÚ").encode("latin-1"),
    "long names": lambda text: text.replace("DEMAND", "demand[north,2030]"),
    "spaces in names": lambda text: text.replace("DEMAND", "ROW  2").replace("SELL", "Y 12"),
    "spaces in periods": lambda text: text.replace("LATER", "TIME 2").replace("NOW", "TIME 1"),
    "no periods": lambda text: text.replace("LATER     0.5", "0.5"),
    "NAME as title": lambda text: text.replace("STOCH ", "NAME "),
    "named RHS header": lambda text: text.replace("RHS\n", "RHS  RIGHT\n"),
    "unnamed RHS": lambda text: text.replace("RHS       BUDGET", "BUDGET"),
    "other RHS name": lambda text: text.replace("RHS       BUDGET", "LIMITS BUDGET"),
    "fortran numbers": lambda text: text.replace(" -3 ", " -.3D+01 "),
    "objective as marker": lambda text: text.replace("ORDER     BUDGET", "ORDER     COST"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_problem(tmp_path, layout):
    value, decision = optimum(read(tmp_path, *map(LAYOUTS[layout], (CORE, TIME, STOCH))))
    assert (value, *decision) == pytest.approx((OPTIMUM, 8))


@pytest.mark.parametrize("seed", range(8))
def test_the_lines_of_a_column_need_not_be_together(tmp_path, seed):
    entries = [" ORDER BUDGET 1", " ORDER STOCK -1", " ORDER DEMAND 0"]
    entries += [" SELL COST -3", " SELL STOCK 1", " SELL DEMAND 1"]
    random.Random(seed).shuffle(entries)
    columns = "\n".join(["COLUMNS", " ORDER COST 1", *entries, "RHS\n"])
    core = re.sub("(?s)COLUMNS.*RHS\n", columns, CORE)
    doubled = STOCH.replace("ENDATA", "INDEP DISCRETE MULTIPLY\n ORDER STOCK 2 1\nENDATA")
    value, decision = optimum(read(tmp_path, core, stoch=doubled))
    assert (value, *decision) == pytest.approx((4 - 3 * (4 + 8) / 2, 4))


@pytest.mark.parametrize("name", ["shop.cor", "shop.lp"])
@pytest.mark.parametrize("opening", ["\\* Source Pyomo model name=shop *\\\n\nmin", "Maximize"])
def test_a_core_in_lp_format_is_named(tmp_path, name, opening):
    write(tmp_path, f"{opening}\nCOST:\n+1 ORDER\n\ns.t.\n\nBUDGET:\n+1 ORDER\n<= 10\nend\n")
    (tmp_path / "shop.cor").rename(tmp_path / name)
    for given in ("", "shop", "shop.sto", name):
        with pytest.raises(DataError, match=f"{name} is in LP format.*--core-format=mps"):
            read_problem(tmp_path / given)


def test_missing_endata_warns(tmp_path):
    with pytest.warns(UserWarning, match="shop.sto does not end with ENDATA"):
        problem = read(tmp_path, stoch=STOCH.replace("ENDATA", ""))
    assert optimum(problem)[0] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nMAX"])
def test_maximisation_with_a_constant(tmp_path, sense):
    core = core_with("    RHS COST -100").replace("ROWS", f"{sense}\nROWS")
    problem = read(tmp_path, core.replace("COST      1", "COST -1").replace(" -3", " 3"))
    assert problem.sign == -1
    assert optimum(problem)[0] == pytest.approx(100 - OPTIMUM)


@pytest.mark.parametrize(
    "rows", ["ROWS\n N COST\n N SPARE", "OBJNAME COST\nROWS\n N SPARE\n N COST"]
)
def test_other_n_rows_are_free(tmp_path, rows):
    core = CORE.replace("ROWS\n N  COST", rows).replace("RHS\n", " SELL SPARE 7\nRHS\n")
    problem = read(tmp_path, core)
    assert problem.first_labels.rows + problem.second_labels.rows == ("BUDGET", "STOCK", "DEMAND")
    assert optimum(problem)[0] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    ("kind", "size", "sides"),
    [
        *(("L", size, (8, 10)) for size in (2, -2)),
        *(("G", size, (10, 12)) for size in (2, -2)),
        ("E", 2, (10, 12)),
        ("E", -2, (8, 10)),
        ("E", -1e30, (-inf, 10)),
        ("L", 0, (10, 10)),
    ],
)
def test_ranges(tmp_path, kind, size, sides):
    core = core_with(f"RANGES\n R BUDGET {size}").replace("L  BUDGET", f"{kind}  BUDGET")
    first = read(tmp_path, core).first
    assert (*first.row_lower.base, *first.row_upper.base) == sides


@pytest.mark.parametrize(
    ("lines", "lower", "upper", "integer"),
    [
        ("UP B ORDER 4", 0, 4, False),
        ("UP ORDER 4", 0, 4, False),
        ("UP B ORDER 1e30", 0, inf, False),
        ("UP B ORDER -1\n LO B ORDER -2", -2, -1, False),
        ("FX B ORDER 3", 3, 3, False),
        ("FR B ORDER", -inf, inf, False),
        ("FR B ORDER 0", -inf, inf, False),
        ("MI ORDER", -inf, inf, False),
        ("UP B ORDER 4\n PL B ORDER", 0, inf, False),
        ("BV B ORDER", 0, 1, True),
        ("BV ORDER 1", 0, 1, True),
        ("LI B ORDER 2", 2, inf, True),
        ("UI B ORDER 7", 0, 7, True),
    ],
)
def test_bounds(tmp_path, lines, lower, upper, integer):
    first = read(tmp_path, core_with(f"BOUNDS\n {lines}")).first
    assert (*first.lower.base, *first.upper.base, len(first.integers)) == (lower, upper, integer)


def test_customs_on_which_solvers_differ_warn(tmp_path):
    with pytest.warns(UserWarning, match="unbounded below: ORDER"):
        assert read(tmp_path, core_with("BOUNDS\n UP B ORDER -1")).first.lower.base == [-inf]
    with pytest.warns(UserWarning, match="binary: ORDER"):
        assert read(tmp_path, MARKED).first.upper.base == [1]


def test_integer_first_stage(tmp_path):
    core = MARKED.replace("ENDATA", "BOUNDS\n PL B ORDER\nENDATA")
    problem = read(tmp_path, core, stoch=stoch_of("INDEP DISCRETE", "RHS DEMAND 4.5 1"))
    assert optimum(problem)[0] == pytest.approx(5 - 3 * 4.5)


@pytest.mark.parametrize(
    ("core", "message"),
    [
        (core_with("QUADOBJ\n SELL SELL 1"), "line 14: the section QUADOBJ"),
        (core_with("  SOS\n S1 A"), "line 14: the section SOS"),
        (CORE + "NAME Q\nQMATRIX\n SELL SELL 1\n", "line 16: the section QMATRIX"),
        (CORE + "BOUNDS\n UP B SELL 1\n", "line 15: BOUNDS follows ENDATA"),
        (core_with("NOVELTY A"), "line 14: 'NOVELTY' is not a section"),
        (core_with("BOUNDS\n SC B ORDER 1"), "line 15: .*semi-continuous"),
        (core_with("BOUNDS\n UP B SEL 1"), "line 15: .*no column 'SEL'"),
        (core_with("BOUNDS\n LO B SELL 1e30"), "line 15: .*infinite bound"),
        (core_with(" RHS2 STOCK 1"), "line 14: a second RHS set"),
        (core_with(" RHS DEMAND 6"), "line 14: .*two values"),
        (core_with(" RHS STOCK -1e30"), "line 14: .*infinite right-hand side"),
        (core_with("RANGES\n R COST 1"), "line 15: .*cannot have a range"),
        (MARKED.replace("INTORG", "SOSORG"), "line 8: the marker 'SOSORG'"),
        (CORE.replace("L  DEMAND", "L  STOCK"), "line 6: .*declared twice"),
        (CORE.replace("SELL      DEMAND", "SELL      STOCK"), "line 11: .*two entries"),
        (CORE.replace("SELL      DEMAND", "ORDER     STOCK"), "line 11: .*two entries .* STOCK"),
        (CORE.replace("RHS\n", " ORDER COST 0\nRHS\n"), "line 12: .*two entries .* COST"),
        (
            CORE.replace("RHS\n", " M 'MARKER' 'INTORG'\n ORDER DEMAND 1\nRHS\n"),
            "line 13: .*began as continuous",
        ),
        (CORE.replace("-3 ", "nan"), "line 10: 'nan' is not a number"),
        (CORE.replace("-3 ", "2,5"), "line 10: '2,5' is not a number"),
        (CORE.replace("N  COST", "L  COST"), "needs an objective"),
        (gzip.compress(CORE.encode(), mtime=0), "is compressed"),
        ("", "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refused(tmp_path, core, message):
    with pytest.raises(DataError, match=f"shop.cor,? {message}"):
        read(tmp_path, core)


def test_bounds_with_set_names_of_their_own(tmp_path):
    lines = "BOUNDS\n UP B1 ORDER 6\n LO B2 ORDER 1\n UP B3 SELL 7\n UP B4 ORDER 6"
    problem = read(tmp_path, core_with(lines))
    assert (problem.first.lower.base, problem.first.upper.base) == ([1], [6])
    assert problem.second.upper.base == [7]
    with pytest.raises(DataError, match=r"line 18: .*B4, gives ORDER the upper bound 5, and B1"):
        read(tmp_path, core_with(lines[:-1] + "5"))
