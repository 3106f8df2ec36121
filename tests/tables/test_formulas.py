"""A formula's stored value counts only if something calculated it."""

import pytest

from pyscpb.core.errors import DataError, LimitError
from tests.tables.building import (
    elements,
    packed,
    parts_of,
    read_cells,
    saved,
    scenarios,
    with_rows,
)

# The settings that XlsxWriter writes, by default and after set_calc_mode("manual").
ON_LOAD = 'calcId="124519" fullCalcOnLoad="1"'
MANUAL = 'calcId="124519" calcMode="manual" calcOnSave="0"'
ARRAY = '<f t="array" ref="A1:A3">C1:C3*2</f>'


def column(*cells):
    return "".join(f"<row><c>{cell}</c></row>" for cell in cells)


@pytest.mark.parametrize("stored", ["", "<v/>"])
def test_a_formula_with_no_value(tmp_path, stored):
    ((cell,),) = read_cells(saved(tmp_path, with_rows(column(f"<f>1+1</f>{stored}"))))
    assert "never calculated" in cell.reason


@pytest.mark.parametrize("calculation", [ON_LOAD, MANUAL])
@pytest.mark.parametrize(
    ("cells", "row"),
    [
        (["<f>1+1</f><v>0</v>"], 1),
        (["<f>2+3</f><v>5</v>", "<f>1+1</f><v>0</v>"], 2),
        (["<v>5</v>", "<f>1+1</f><v>0</v>", "<f>2+3</f><v>5</v>"], 2),
        ([f"{ARRAY}<v>0</v>", "<v>0</v>", "<v>0</v>"], 1),
        ([f"{ARRAY}<v>5</v>", "<v>0</v>", "<v>0</v>"], 2),
        ([f"{ARRAY}<v>5</v>", "<v>7</v>"], 3),
    ],
)
def test_a_zero_that_holds_the_place_of_a_value(tmp_path, calculation, cells, row):
    path = saved(tmp_path, with_rows(column(*cells), calculation=calculation))
    with pytest.raises(DataError, match=f"row {row}, column A: .*never calculated"):
        scenarios(path, elements())


def test_only_the_range_of_an_array_formula_is_in_doubt(tmp_path):
    zero = "<c><v>0</v></c>"
    first = '<c><f t="array" ref="B1:C2">E1:F2</f><v>0</v></c>'
    rows = f"<row>{zero}{first}{zero * 2}</row>" + f"<row>{zero * 4}</row>" * 2
    cells = read_cells(saved(tmp_path, with_rows(rows, calculation=ON_LOAD)))
    doubted = [[cell != 0 for cell in row] for row in cells]
    assert doubted == [[False, True, True, False]] * 2 + [[False] * 4]


@pytest.mark.parametrize("calculation", ['calcId="191029"', 'calcId="191029" calcMode="manual"'])
def test_calculated_zeros_are_read(tmp_path, calculation):
    rows = column(f"{ARRAY}<v>0</v>", "<v>0</v>", "<v>0</v>", "<f>1-1</f><v>0</v>")
    assert read_cells(saved(tmp_path, with_rows(rows, calculation=calculation))) == [[0]] * 4


def test_a_calculated_workbook_may_ask_to_be_calculated_again(tmp_path):
    parts = parts_of(with_rows(column("<f>1-1</f><v>0</v>"), calculation=ON_LOAD))
    parts["xl/calcChain.xml"] = b'<calcChain><c r="A1" i="1"/></calcChain>'
    relation = b'<Relationship Id="c" Type="/calcChain" Target="calcChain.xml"/>'
    listing, end = "xl/_rels/workbook.xml.rels", b"</Relationships>"
    parts[listing] = parts[listing].replace(end, relation + end)
    assert read_cells(saved(tmp_path, packed(parts))) == [[0]]


def test_a_range_past_the_limits(tmp_path):
    rows = column('<f t="array" ref="A1:XFD9999">1</f><v>0</v>')
    with pytest.raises(LimitError, match="cells"):
        read_cells(saved(tmp_path, with_rows(rows, calculation=ON_LOAD)))
