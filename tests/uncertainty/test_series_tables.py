"""The times of a history's rows, however its table states them."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import pyscpb
from pyscpb import Autoregressive, MarkovChain
from pyscpb.core.stage.labels import Element
from tests.uncertainty.test_autoregressive import deviations, means

pytestmark = pytest.mark.filterwarnings("ignore:.*scenarios lacks? a value")

HOURS = pd.date_range("2024-03-01", periods=24 * 60, freq="h")
SHAPE = 20 + 2.0 * np.arange(24)
PRICES = np.tile(SHAPE, 60) + deviations(len(HOURS), noise=stats.norm(0, 1))
ERROR = 4 / 0.6 / np.sqrt(60)  # four standard errors of an hour's mean
DAYS = HOURS.strftime("%Y-%m-%d")
TIMES = {
    "timestamps": {"time": HOURS},
    "intervals": {"MTU": HOURS.strftime("%d.%m.%Y %H:%M - ") + HOURS.shift().strftime("%H:%M")},
    "date and hour": {"Date": DAYS, "HE": HOURS.hour + 1},
    "date and clock": {"Date": DAYS, "From": HOURS.strftime("%H:%M")},
    "date and period": {"Date": DAYS, "Period": HOURS.hour + 1},
    "parts": {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
    "day and hour": {"day": np.arange(len(HOURS)) // 24, "hour": HOURS.hour},
    "hour": {"hour": HOURS.hour},
    "count": {"t": np.arange(len(HOURS))},
}


def table(form="timestamps"):
    return pd.DataFrame(TIMES[form] | {"price": PRICES})


@pytest.mark.parametrize("form", TIMES)
def test_gaps_and_the_order_of_rows_shift_no_season(form, tmp_path):
    whole = table(form)
    blank = whole.assign(price=whole.price.mask(whole.index.isin(range(700, 705))))
    blank[::-1].to_csv(tmp_path / "newest first.csv", index=False)
    for history in (blank.dropna(), blank, tmp_path / "newest first.csv"):
        process = Autoregressive.fit(history, season=24, missing="drop")
        assert process.mean == approx(SHAPE, abs=ERROR)
        assert process.last == approx(PRICES[-1] - SHAPE[-1], abs=ERROR)
        assert "lacks 5 of the periods" in repr(process)


def test_a_dropped_value_is_a_gap_without_any_times():
    values = np.where(np.arange(len(PRICES)) == 700, np.nan, PRICES)
    assert Autoregressive.fit(values, 24, missing="drop").mean == approx(SHAPE, abs=ERROR)


def test_a_monday_follows_a_friday():
    days, shape = pd.bdate_range("2024-01-01", periods=1000), 10.0 * np.arange(5)
    prices = pd.Series(np.tile(shape, 200) + deviations(1000, noise=stats.norm(0, 1)), days)
    process = Autoregressive.fit(prices[:-7].drop(days[50]), season=5)
    assert process.mean == approx(np.roll(shape, -3), abs=0.5)
    assert process.given(prices[-4:-3]).mean == approx(np.roll(shape, -2), abs=0.5)
    with pytest.raises(pyscpb.DataError, match="Pass season=5"):
        Autoregressive.fit(prices, season=7)


def test_a_year_that_begins_in_october_keeps_its_order():
    months = np.tile(np.roll(np.arange(1, 13), 3), 40)
    flows = 10.0 * months + deviations(480, noise=stats.norm(0, 1))
    rows = pd.DataFrame({"year": np.arange(480) // 12, "month": months, "flow": flows})
    wide = pd.DataFrame(flows.reshape(40, 12), columns=months[:12])
    for history in (rows.drop(100), wide):
        assert Autoregressive.fit(history, season=12).mean == approx(10 * months[:12], abs=1.2)


@pytest.mark.parametrize("form", ["timestamps", "date and hour", "date and period"])
def test_given_goes_by_the_dates(form):
    rows = table(form)
    process = Autoregressive.fit(rows[:-24], season=24)
    clean = process.given(PRICES[-24:-12])
    for observed in (rows[-24:-12], rows[-13:-12], rows[-30:-12], rows[:-12][::-1]):
        moved = process.given(observed)
        assert (moved.mean, moved.last) == (approx(clean.mean), approx(clean.last))
    assert clean.given(rows[:-12]).mean == approx(clean.mean)
    with pytest.raises(pyscpb.DataError, match="already moved 3 periods past"):
        clean.given(rows[:-15])


def test_a_model_that_begins_at_another_time_is_refused():
    process, price = Autoregressive.fit(table()[:-10], season=24), [Element("p", "p")]
    with pytest.raises(pyscpb.ModelError, match="with 14:00, and the model begins with 00:00"):
        process.over(["00:00", "01:00"], price)
    assert process.given(PRICES[-10:]).over(["00:00", "01:00"], price).size == 2
    months = pd.Series(deviations(125, 0.2), pd.date_range("2010-01-01", periods=125, freq="MS"))
    with pytest.raises(pyscpb.ModelError, match="with June, and the model begins with Jan"):
        Autoregressive.fit(months, season=12).over(["Jan", "Feb"], price)


def test_a_series_that_stands_still_at_night():
    sun = np.tile([0, 0, 1, 1, 1, 1], 600)
    process = Autoregressive.fit(sun * (100 + deviations(3600, 0.6)), season=6)
    assert process.coefficient == approx([0, 0, 0, 0.6, 0.6, 0.6], abs=0.08)
    spreads = [each.std() for each in process.noise]
    assert spreads == approx([0, 0, 10 / 0.8, 10, 10, 10], abs=1.3)
    assert means(process.given([0, 0.2]))[0] == approx(100, abs=2)


def test_the_columns_of_paths_go_by_their_headings():
    paths = 10.0 * np.arange(12) + np.random.default_rng(0).normal(0, 1, (100, 12))
    frame = pd.DataFrame(paths, columns=[f"H{k}" for k in range(1, 13)])
    for columns in (sorted(frame), frame.columns[::-1]):
        fitted = MarkovChain.fit(frame[columns], states=1)._fitted
        assert [each[0, 0] for each in fitted.values] == approx(10 * np.arange(12), abs=0.5)


def test_doubtful_tables_are_refused_with_the_cause():
    wide = pd.DataFrame(PRICES.reshape(60, 24), columns=range(1, 25))
    for history, cause in (
        (wide.assign(avg=wide.mean(axis=1)), "and also 'avg'"),
        (pd.DataFrame({"date": DAYS, "price": PRICES}).drop(700), "does not say which are missing"),
        (table().assign(load=PRICES).melt("time"), "For the long form, pass scenario="),
    ):
        with pytest.raises(pyscpb.DataError, match=cause):
            Autoregressive.fit(history, season=24)


@pytest.mark.parametrize(
    ("arguments", "doubt"),
    [
        ((30, 0.7, stats.norm(30, 4)), "lies around"),
        ((30, 0.7, stats.lognorm(0.2), 0, True), "lies around"),
        ((30, 0.7, stats.norm(0, 4), 32), "pass value - mean"),
        ((30, 0.7, stats.norm(0, 0.1), 32, True), r"pass np.log\(value / mean\)"),
    ],
)
def test_a_value_in_place_of_a_deviation_gets_a_warning(arguments, doubt):
    with pytest.warns(UserWarning, match=doubt):
        means(Autoregressive(*arguments))
