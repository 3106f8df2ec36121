"""One history in many layouts gives the same values, or a refusal whose advice gives them."""

import ast
import calendar
import datetime as dt
import re
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyscpb import DataError, Empirical
from pyscpb.core.stage.labels import Element
from pyscpb.uncertainty.empirical import history_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACES = ["Köln", "Ulm"]
SCENARIOS = 2


@dataclass(frozen=True)
class Calendar:
    """The model's labels for a period's steps, and the table's cell for each step of the series."""

    period: str
    labels: list
    cells: list
    stamped: str = "start"


def written(draw, times, *forms):
    form = draw(st.sampled_from([None, *forms]))
    return list(times if form is None else times.strftime(form))


@st.composite
def years(draw):
    first = draw(st.integers(1, 12))
    times = pd.date_range(
        f"2019-{first:02}-01", periods=12 * SCENARIOS, freq=draw(st.sampled_from(["MS", "BME"]))
    )
    names = draw(st.sampled_from([range(13), calendar.month_abbr, calendar.month_name]))
    cells = written(draw, times, "%Y-%m", "%b %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")
    return Calendar("year", [names[month] for month in times.month[:12]], cells)


@st.composite
def weeks(draw):
    times = pd.date_range(dt.date(2024, 2, draw(st.integers(19, 25))), periods=7 * SCENARIOS)
    labels = draw(st.sampled_from([times.day_of_week, times.strftime("%a"), times.day_name()]))
    return Calendar("week", list(labels[:7]), written(draw, times, "%Y-%m-%d", "%a %d %b %Y"))


@st.composite
def days(draw):
    first = draw(st.sampled_from([0, 0, 6, 22]))
    starts = pd.date_range(dt.datetime(2024, 2, 28, first), periods=24 * SCENARIOS, freq="h")
    hours = [hour + draw(st.shared(st.integers(0, 1), key="base")) for hour in starts.hour[:24]]
    labels = draw(st.sampled_from([hours, [f"{hour:02}:00" for hour in hours]]))
    convention = draw(st.sampled_from(["start", "end", "24:00"]))
    if convention == "24:00":
        cells = [f"{time:%Y-%m-%d} {time.hour + 1:02}:00" for time in starts]
    else:
        times = starts + pd.Timedelta(hours=int(convention == "end"))
        cells = written(draw, times, "%Y-%m-%dT%H:%M-05", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p")
    return Calendar("day", labels, cells, "start" if convention == "start" else "end")


def followed(data, elements, keywords, meant):
    """Return the values, after adding each keyword that a refusal offers for what was meant."""
    try:
        return history_of(Empirical(data, **keywords), elements).values
    except DataError as error:
        offers = re.findall(r'(index|stamped)=(\[.*?\]|"\w+")', str(error))
        advice = {k: value for k, text in offers if (value := ast.literal_eval(text)) in meant}
        if advice.items() <= keywords.items():
            raise
        return followed(data, elements, keywords | advice, meant)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.one_of(years(), weeks(), days(), days()), st.randoms(use_true_random=True))
def test_every_layout_gives_the_same_history(times, rng):
    steps = len(times.labels)
    values = np.arange(SCENARIOS * steps * 4).reshape(SCENARIOS, steps, 2, 2) + 0.25

    parts = rng.sample(["time", "origin", "destination"], 3)
    sets = rng.choice([tuple(parts), tuple("T" if p == "time" else "N" for p in parts)])
    elements, right = [], []
    for step, origin, destination in product(range(steps), range(2), range(2)):
        label = {
            "time": times.labels[step],
            "origin": PLACES[origin],
            "destination": PLACES[destination],
        }
        index = tuple(label[part] for part in parts)
        elements.append(Element(f"trips{list(index)}", "trips", index, sets))
        right.append(values[:, step, origin, destination])

    rows = pd.Index(times.cells, name="time")
    pairs = pd.MultiIndex.from_product([PLACES, PLACES], names=["origin", "destination"])
    table = pd.DataFrame(values.reshape(-1, 4), rows, pairs)
    keywords = {"scenario": "time", "period": times.period}
    if rng.random() < 0.5:
        table = table.melt(value_name="trips", ignore_index=False).reset_index()
        names = rng.sample(["time", "origin", "destination"], rng.choice([1, 3]))
        table, keywords["value"] = table.set_index(names), "trips"
    elif rng.random() < 0.5:
        table = table.swaplevel(axis=1)
    table = table.iloc[tuple(rng.sample(range(size), size) for size in table.shape)]

    meant = [parts, [part for part in parts if part != "time"], times.stamped]
    with tempfile.TemporaryDirectory() as folder:
        data = rng.choice([table, Path(folder, "trips.csv"), Path(folder, "trips.xlsx")])
        if isinstance(data, Path) and data.suffix == ".xlsx":
            table.to_excel(data, startrow=rng.choice([0, 2]))
        elif isinstance(data, Path):
            options = [{}, {"sep": ";", "decimal": ",", "encoding": "cp1252"}, {"sep": "\t"}]
            table.to_csv(data, **rng.choice(options))
        assert followed(data, elements, keywords, meant).tolist() == np.transpose(right).tolist()
