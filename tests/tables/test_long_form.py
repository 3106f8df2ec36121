"""History in long form and as series of timestamps, as people save them."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyscpb import DataError, Empirical
from pyscpb.core.stage.labels import Element
from pyscpb.uncertainty.empirical import history_of
from tests.tables.building import elements, workbook

KEYS = [(product, depot) for product in ("tea", "Café") for depot in (1, 2)]
ELEMENTS = [Element(f"demand[{p},{d}]", "demand", (p, d)) for p, d in KEYS]
DAYS = [dt.date(2024, 2, 5) + dt.timedelta(weeks=week) for week in range(5)]
VALUES = np.arange(20).reshape(5, 4) + 0.5
LONG = pd.DataFrame(
    [(day, p, d, VALUES[w, k]) for w, day in enumerate(DAYS) for k, (p, d) in enumerate(KEYS)],
    columns=["date", "product", "depot", "sales"],
)


def read(data, elements=ELEMENTS, **keywords):
    return history_of(
        Empirical(data, **{"scenario": "date", "value": "sales", **keywords}), elements
    )


def saved(tmp_path, frame, before="", **options):
    (path := tmp_path / "sales.csv").write_text(
        before + frame.to_csv(index=False, **options), "utf-8"
    )
    return path


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d 00:00"],
)
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_files_as_people_save_them(tmp_path, spelling, options):
    frame = LONG.assign(
        date=[day.strftime(spelling) for day in LONG["date"]],
        remark="ok",
        product=LONG["product"].str.upper(),
    )
    frame = frame.sample(frac=1, random_state=0)[["depot", "remark", "sales", "date", "product"]]
    history = read(
        saved(
            tmp_path,
            frame.rename(columns={"sales": "Sales (cases)"}),
            "Weekly sales\n\n",
            **options,
        )
    )
    assert history.values.tolist() == VALUES.tolist()
    assert [label.date() for label in history.labels] == DAYS


def test_one_date_in_two_spellings_is_one_scenario(tmp_path):
    dates = [
        day.strftime("%d.%m.%Y" if row % 3 else "%Y-%m-%d") for row, day in enumerate(LONG["date"])
    ]
    assert read(saved(tmp_path, LONG.assign(date=dates))).values.tolist() == VALUES.tolist()


def test_workbooks_frames_and_series(tmp_path):
    LONG.to_excel(tmp_path / "sales.xlsx", index=False, startrow=2)
    dated = LONG.assign(date=pd.to_datetime(LONG["date"]))
    for data in (
        tmp_path / "sales.xlsx",
        LONG,
        dated,
        dated.set_index(["date", "depot", "product"])["sales"],
        dated.to_dict("list"),
    ):
        assert read(data).values.tolist() == VALUES.tolist()


def test_merged_cells_name_their_rows_but_repeat_no_value(tmp_path):
    LONG.set_index(["date", "product", "depot"]).to_excel(path := tmp_path / "sales.xlsx")
    assert read(path).values.tolist() == VALUES.tolist()
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("D2:D3")
    book.save(path)
    with pytest.raises(DataError, match="row 3, column D: the value is missing"):
        read(path)


TIMES = [dt.time(hour) for hour in range(24)]


@pytest.mark.parametrize("labels", [TIMES, [f"{h}:00" for h in range(24)], range(24), range(1, 25)])
def test_a_workbook_with_times_of_day_as_an_index(tmp_path, labels):
    loads = np.arange(48).reshape(2, 24).tolist()
    rows = [[DAYS[day], TIMES[hour], loads[day][hour]] for day, hour in np.ndindex(2, 24)]
    wide = [["date", *TIMES], *([DAYS[day], *loads[day]] for day in range(2))]
    (path := tmp_path / "load.xlsx").write_bytes(
        workbook(Long=[["date", "hour", "sales"], *rows[::-1]], Wide=wide)
    )
    assert read(path, elements(*labels), sheet="Long").values.tolist() == loads
    if not isinstance(labels, range):
        assert history_of(Empirical(path, sheet="Wide"), elements(*labels)).values.tolist() == loads


def test_labels_that_the_table_lacks_are_named():
    with pytest.raises(DataError, match="no rows with the labels 'tea' of demand"):
        read(LONG.replace("tea", "thé"))
    with pytest.raises(DataError, match="no column for the labels 'tea', 'Café' of demand"):
        read(LONG.drop(columns="product"))


def test_a_duplicate_is_never_added_up_or_passed_over(tmp_path):
    with pytest.raises(
        DataError,
        match=r"row 7, column D and .*row 22, column D both give demand\[tea,2\].*2024-02-12",
    ):
        read(saved(tmp_path, pd.concat([LONG, LONG[5:6]])), missing="drop")


@pytest.mark.parametrize(
    "gap", [LONG.drop(index=6), LONG.assign(sales=LONG["sales"].mask(LONG.index == 6))]
)
def test_a_missing_combination_is_an_error_unless_it_is_dropped(tmp_path, gap):
    for data in (gap, saved(tmp_path, gap)):
        with pytest.raises(
            DataError, match=r"2024-02-12 has no value for demand\[Café,1\].*missing=.drop"
        ):
            read(data)
        with pytest.warns(UserWarning, match="1 of 5 scenarios lacks a value"):
            assert (
                read(data, missing="drop").values.tolist() == np.delete(VALUES, 1, axis=0).tolist()
            )


def test_blank_cells_of_a_wide_table(tmp_path):
    wide = pd.DataFrame(
        np.where(VALUES == 7.5, np.nan, VALUES), columns=[f"{p}_{d}" for p, d in KEYS]
    )
    for data in (wide, saved(tmp_path, wide)):
        with pytest.warns(UserWarning, match="1 of 5 scenarios"):
            history = history_of(Empirical(data, [1, 2, 3, 4, 5], missing="drop"), ELEMENTS)
        assert history.weights.tolist() == [1, 3, 4, 5] and history.values[1, 0] == 8.5


def test_a_long_table_without_its_keywords_is_told_them(tmp_path):
    for data in (LONG, saved(tmp_path, LONG)):
        with pytest.raises(DataError, match=r"long form.*scenario='date', value='sales'"):
            history_of(Empirical(data), ELEMENTS)


def test_other_indices_are_ignored_with_a_warning_and_weights_are_read():
    frame = pd.concat([LONG, LONG[:2].assign(product="milk")]).assign(
        weight=lambda f: [day.day for day in f["date"]]
    )
    with pytest.warns(UserWarning, match="this row and 1 more have an index that demand lacks"):
        assert read(frame, weights="weight").weights.tolist() == [5, 12, 19, 26, 4]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("inf", "'inf' is not a finite number"),
        ("-inf", "'-inf' is not a finite number"),
        ("#DIV/0!", "'#DIV/0!' is a spreadsheet's error"),
        ("n/a", "'n/a' is not a finite number"),
        (None, "the value is missing"),
    ],
)
def test_a_cell_without_a_number_is_named(tmp_path, cell, cause):
    frame = LONG.assign(sales=LONG["sales"].astype(object).mask(LONG.index == 6, cell))
    with pytest.raises(DataError, match=f"row 8, column D: {cause}"):
        read(saved(tmp_path, frame))
    with pytest.raises(DataError, match=f"row 6 .*column 'sales': {cause}"):
        read(frame)


def test_an_error_cell_may_be_dropped_and_an_infinite_one_may_not(tmp_path):
    frame = LONG.assign(sales=LONG["sales"].astype(object).mask(LONG.index == 6, "#DIV/0!"))
    with pytest.warns(UserWarning, match="1 of 5 scenarios"):
        assert len(read(saved(tmp_path, frame), missing="drop").values) == 4
    with pytest.raises(DataError, match="row 8, column D: 'inf'"):
        read(saved(tmp_path, frame.replace("#DIV/0!", "inf")), missing="drop")


HOURS = pd.date_range("2024-03-01", periods=72, freq="h")
LOADS = [
    Element(f"load[{bus},{hour}]", "load", (bus, hour)) for bus in "ab" for hour in range(1, 25)
]
SERIES = pd.DataFrame({"time": HOURS, "a": np.arange(72.0), "b": -np.arange(72.0)})


def test_hourly_series_are_cut_into_days(tmp_path):
    days = np.arange(72.0).reshape(3, 24)
    long = SERIES.melt("time", var_name="bus", value_name="MW").sample(frac=1, random_state=0)
    tables = [
        (SERIES, None),
        (saved(tmp_path, long, date_format="%d/%m/%Y %H:%M"), "MW"),
        (SERIES.set_index("time"), None),
    ]
    for data, value in tables:
        assert (
            read(data, LOADS, scenario="time", value=value, period="day").values.tolist()
            == np.hstack([days, -days]).tolist()
        )


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (SERIES[:-1], {}, r"2024-03-03 has no value for load\[a,24\]"),
        (SERIES[::2], {}, "12 steps in a period"),
        (pd.concat([SERIES, SERIES[2:3]]), {}, "both give.*clocks change"),
        (SERIES.assign(time="soon"), {}, "'soon' is not a date"),
        (SERIES, {"scenario": "when"}, "no column is headed 'when'"),
        (SERIES, {"scenario": None, "period": None}, "scenario='time', period='day'"),
    ],
)
def test_a_faulty_series_is_named(data, keywords, message):
    with pytest.raises(DataError, match=message):
        read(data, LOADS, **{"scenario": "time", "value": None, "period": "day", **keywords})


@pytest.mark.parametrize("labels", [[-2, 9, 10], [0.5, 2.5, 10.5], ["8", "9", "10"], DAYS[:3]])
def test_scenarios_come_in_the_order_of_their_numbers_or_times(labels):
    frame = pd.DataFrame({"date": labels, "sales": [1, 2, 3]}).iloc[[2, 0, 1]]
    assert read(frame, [Element("d", "d")]).values.ravel().tolist() == [1, 2, 3]
