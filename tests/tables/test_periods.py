"""A series is cut into periods whose steps get the labels that mean them."""

import calendar
import datetime as dt

import numpy as np
import pandas as pd
import pytest

from pyscpb import DataError, Empirical
from pyscpb.uncertainty.empirical import history_of
from tests.tables.building import elements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.date_range("2020-01-01", periods=48, freq="MS")
HOURS = pd.date_range("2024-03-01", periods=72, freq="h")
WATER_YEAR = [10, 11, 12, *range(1, 10)]
GAS_DAY = [*range(6, 24), *range(6)]


def cut(times, values, period, labels, **keywords):
    table = pd.DataFrame({"time": times, "load": values})
    data = Empirical(table, scenario="time", period=period, **keywords)
    return history_of(data, elements(*labels)).values.tolist()


def runs(count, length):
    return np.arange(count * length).reshape(count, length).tolist()


@pytest.mark.parametrize(
    "labels",
    [
        WATER_YEAR,
        [calendar.month_abbr[month] for month in WATER_YEAR],
        [calendar.month_name[month].upper() for month in WATER_YEAR],
        "out nov dez jan fev mar abr mai jun jul ago set".split(),  # noqa: SIM905
        [f"m{month:02}" for month in WATER_YEAR],
        list(pd.period_range("2030-10", periods=12, freq="M")),
        list(pd.date_range("2030-10-01", periods=12, freq="ME").date),
    ],
)
def test_a_water_year_runs_from_october_to_september(labels):
    assert cut(MONTHS[9:45], range(36), "year", labels) == runs(3, 12)
    with pytest.warns(UserWarning, match="2 of 5 scenarios"):
        assert cut(MONTHS, np.arange(48) - 9, "year", labels, missing="drop") == runs(3, 12)


def test_labels_in_any_order_or_for_a_part_of_the_year():
    shuffled = sorted(calendar.month_abbr[1:])
    numbers = [list(calendar.month_abbr).index(name) for name in shuffled]
    assert cut(MONTHS, MONTHS.month, "year", shuffled) == [numbers] * 4
    with pytest.warns(UserWarning, match="35 more have an index that demand lacks"):
        assert cut(MONTHS, MONTHS.month, "year", ["Apr", "May", "Jun"]) == [[4, 5, 6]] * 4
    with pytest.raises(DataError, match="12 steps in a period"):
        cut(MONTHS, MONTHS.month, "year", ["Jan", "Apr", "Jul", "Oct"])


def test_winters_are_cut_at_their_pauses():
    winters = MONTHS[10:39][MONTHS[10:39].month.isin([11, 12, 1, 2, 3])]
    assert cut(winters, range(15), "year", range(1, 6)) == runs(3, 5)


@pytest.mark.parametrize(
    "labels",
    [
        ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"],
        ["So", "Mo", "Di", "Mi", "Do", "Fr", "Sa"],
        [7, 1, 2, 3, 4, 5, 6],
    ],
)
def test_a_week_from_sunday(labels):
    assert cut(pd.date_range("2024-03-03", periods=21), range(21), "week", labels) == runs(3, 7)


def test_the_hours_of_a_week_from_sunday():
    times = pd.date_range("2024-03-03", periods=336, freq="h")
    assert cut(times, range(336), "week", times[:168].strftime("%a %H:%M")) == runs(2, 168)


@pytest.mark.parametrize(
    "labels",
    [
        GAS_DAY,
        range(6, 30),
        [hour + 1 for hour in GAS_DAY],
        [f"{hour}:00" for hour in GAS_DAY],
        [dt.time(hour) for hour in GAS_DAY],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in GAS_DAY],
    ],
)
def test_a_day_from_six(labels):
    assert cut(HOURS + pd.Timedelta(hours=6), range(72), "day", labels) == runs(3, 24)


@pytest.mark.parametrize(
    "labels",
    [range(24), range(1, 25), *([f"{h + k:02}:00" for h in range(24)] for k in (0, 1))],
)
def test_hours_that_end_at_their_timestamps(labels):
    written = [f"{time:%Y-%m-%d} {time.hour + 1:02}:00" for time in HOURS]
    for times in (written, HOURS):
        assert cut(times, range(72), "day", labels) == runs(3, 24)
    ends = HOURS + pd.Timedelta(hours=1)
    assert cut(ends, range(72), "day", labels, stamped="end") == runs(3, 24)


def test_a_series_from_one_to_midnight():
    ends = HOURS + pd.Timedelta(hours=1)
    assert cut(ends, range(72), "day", range(1, 25)) == runs(3, 24)
    for times, labels in ((ends, range(24)), (ends[:-5], range(1, 25))):
        with pytest.raises(DataError, match=r'00:00 to 01:00 or .*stamped="end".*stamped="start"'):
            cut(times, times.hour, "day", labels, missing="drop")
    from_utc = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
    for times, keywords in ((ends, {"stamped": "start"}), (from_utc, {})):
        with pytest.warns(UserWarning, match="2 of 4 scenarios"):
            days = cut(times, times.hour, "day", range(1, 25), missing="drop", **keywords)
        assert days == [list(range(24))] * 2


@pytest.mark.parametrize("first", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("written", [False, True])
def test_a_day_on_which_the_clocks_change(first, written):
    start = pd.Timestamp(first)
    end = start + pd.Timedelta(days=5)
    times = pd.date_range(start, end, freq="h", tz="Europe/Berlin", inclusive="left")
    table = list(map(str, times)) if written else times, times.hour, "day", range(24)
    with pytest.raises(
        DataError, match=r'23 or 25 hours.*scenario 2024-..-(31|27).*missing="drop"'
    ):
        cut(*table)
    with pytest.warns(UserWarning, match="1 of 5 scenarios"):
        assert cut(*table, missing="drop") == [list(range(24))] * 4


def test_a_year_of_local_hours_is_whole():
    times = pd.date_range("2022-01-01", periods=17_520, freq="h", tz="America/New_York")
    assert cut(times, range(17_520), "year", range(8760)) == runs(2, 8760)


def test_the_hour_that_comes_twice_is_two_scenarios():
    times = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times, "load": range(6)})[::-1]
    history = history_of(Empirical(table, scenario="time", value="load"), elements())
    assert history.values.tolist() == runs(6, 1)


def test_years_without_29_february():
    days = pd.date_range("2021-01-01", "2024-12-31")
    usual = days != "2024-02-29"
    assert cut(days[usual], range(1460), "year", range(365)) == runs(4, 365)
    with pytest.warns(UserWarning, match="row 1154 .* is ignored"):
        assert cut(days, usual.cumsum() - 1, "year", range(365)) == runs(4, 365)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-01-04", periods=156, freq="W-MON"),
        pd.date_range("2017-01-08", periods=156, freq="W-SUN"),
        [dt.date.fromisocalendar(y, w, 1) for y in (2019, 2020, 2021) for w in range(1, 53)],
        [dt.date(y, 1, 1) + dt.timedelta(weeks=w) for y in (2019, 2020, 2021) for w in range(52)],
    ],
)
def test_52_weeks_a_year(times):
    assert cut(times, range(156), "year", range(1, 53)) == runs(3, 52)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=48, freq="BME"),
        MONTHS.to_period("M"),
        *(
            MONTHS.strftime(form)
            for form in (
                "%Y-%m",
                "%b %Y",
                "%B %Y",
                "%b-%y",
                "%m/%Y",
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%Y%m%d",
            )
        ),
    ],
)
def test_months_as_people_write_them(times):
    assert cut(times, range(48), "year", calendar.month_abbr[1:]) == runs(4, 12)


def test_a_period_index_and_quarters():
    quarters = pd.period_range("2020Q4", periods=8, freq="Q")
    series = pd.Series(range(8), quarters.rename("time"), name="load")
    labels = ["Q4", "Q1", "Q2", "Q3"]
    history = history_of(Empirical(series, scenario="time", period="year"), elements(*labels))
    assert history.values.tolist() == cut(quarters.astype(str), range(8), "year", labels)
    assert history.values.tolist() == runs(2, 4)
    assert history.labels == [dt.datetime(2020, 10, 1), dt.datetime(2021, 10, 1)]


@pytest.mark.parametrize(
    "form",
    [
        *(f"%Y-%m-%d %H:%M:%S{zone}" for zone in ("+01", "-05", "+0530", "-03:00", " UTC")),
        *("%Y-%m-%dT%H:%M:%S.000Z", "%a, %d %b %Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M"),
    ],
)
def test_hours_as_people_write_them(form):
    assert cut(HOURS.strftime(form), range(72), "day", range(24)) == runs(3, 24)


def test_the_day_numbers_of_a_spreadsheet():
    serials = np.round(45352 + np.arange(72) / 24, 5)  # Excel's 45352 is 1 March 2024
    table = pd.DataFrame({"time": serials, "load": range(72)})
    history = history_of(Empirical(table, scenario="time", period="day"), elements(*range(24)))
    assert history.values.tolist() == runs(3, 24)
    assert history.labels[0] == dt.datetime(2024, 3, 1)


def test_seasons_are_not_taken_for_months():
    table = pd.DataFrame({"season": ["2012-13", "2010-11", "2011-12"], "snow": [2, 0, 1]})
    history = history_of(Empirical(table, scenario="season", value="snow"), elements())
    assert history.labels == ["2010-11", "2011-12", "2012-13"]


@pytest.mark.parametrize("labels", [WATER_YEAR, [calendar.month_abbr[m] for m in WATER_YEAR]])
@pytest.mark.parametrize("months", [MONTHS.month, MONTHS.strftime("%B")])
def test_a_column_of_months(months, labels):
    table = pd.DataFrame({"year": MONTHS.year, "month": months, "rain": MONTHS.month})
    history = history_of(Empirical(table, scenario="year", value="rain"), elements(*labels))
    assert history.values.tolist() == [WATER_YEAR] * 4
