"""Parts of an index that share labels are told apart by a name or by index=, never by a guess."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyscpb import DataError, Empirical, TwoStageProgram
from pyscpb.readers.pyomo.components import elements
from pyscpb.uncertainty.empirical import history_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACES = ["A", "B", "C"]
TRIPS = np.arange(18.0).reshape(2, 3, 3) ** 2  # by week, origin and destination
LONG = pd.DataFrame(
    [(w + 1, PLACES[d], PLACES[o], TRIPS[w, o, d]) for w, d, o in np.ndindex(2, 3, 3)],
    columns=["week", "destination", "origin", "trips"],
)
WIDE = LONG.pivot(index="week", columns=["destination", "origin"], values="trips")
KEYWORDS = {"scenario": "week", "value": "trips"}
RIGHT = TRIPS.reshape(2, 9).tolist()


def parameter(first="N", second="N", labels=PLACES):
    m = pyo.ConcreteModel()
    for name in {first, second}:
        m.add_component(name, pyo.Set(initialize=labels))
    m.d = pyo.Param(m.component(first), m.component(second), mutable=True, initialize=0)
    return m


def read(data, model, **keywords):
    return history_of(Empirical(data, **keywords), elements(model.d.values())).values.tolist()


@pytest.fixture(params=["long", "series", "merged xlsx", "wide", "wide csv", "wide xlsx"])
def table(request, tmp_path):
    series = LONG.set_index(["week", "destination", "origin"])["trips"].sort_index()
    path = tmp_path / f"trips.{request.param.split()[-1]}"
    if request.param.endswith("csv"):
        WIDE.to_csv(path)
    elif request.param.endswith("xlsx"):
        (WIDE if "wide" in request.param else series).to_excel(path)
    data = {"long": LONG, "series": series, "wide": WIDE}.get(request.param, path)
    return data, {} if "wide" in request.param else KEYWORDS


@pytest.mark.parametrize(
    "sets", [("origin", "destination"), ("ORIGINS", "N"), ("N", "Destination")]
)
def test_a_heading_that_names_a_set_settles_it(table, sets):
    assert read(table[0], parameter(*sets), **table[1]) == RIGHT


def test_two_readings_are_shown_and_each_keyword_gives_its_own(table):
    data, keywords = table
    both = r"d\[A,B\] is 9 with index=\['destination', 'origin'\], and 1 with index=\['origin', 'd"
    with pytest.raises(DataError, match=both):
        read(data, parameter(), **keywords)
    assert read(data, parameter(), index=["origin", "destination"], **keywords) == RIGHT
    swapped = read(data, parameter(), index=("Destination", "Origin"), **keywords)
    assert swapped == TRIPS.transpose(0, 2, 1).reshape(2, 9).tolist()


@pytest.mark.parametrize("index", [["origin"], ["origin", "origin"], ["from", "to"]])
def test_an_index_that_does_not_fit_is_refused(table, index):
    with pytest.raises(
        DataError, match=r"does not name.*Pass index=\['destination', 'origin'\] or"
    ):
        read(table[0], parameter(), index=index, **table[1])


def test_one_sensible_reading_needs_no_keyword():
    distances = LONG.assign(trips=(LONG["origin"] != LONG["destination"]) * LONG["week"])
    assert read(distances, parameter(), **KEYWORDS)[1] == [0, 2, 2, 2, 0, 2, 2, 2, 0]
    m = pyo.ConcreteModel()
    m.d = pyo.Param([("A", "B"), ("B", "C"), ("C", "A")], mutable=True, initialize=0)
    arcs = LONG[[index in m.d for index in zip(LONG["origin"], LONG["destination"], strict=True)]]
    assert read(arcs, m, **KEYWORDS) == TRIPS[:, [0, 1, 2], [1, 2, 0]].tolist()


def test_levels_without_names_are_in_the_order_of_the_parameter():
    assert read(WIDE.swaplevel(axis=1).rename_axis(columns=[None, None]), parameter()) == RIGHT


def test_headings_in_two_rows_as_typed(tmp_path):
    (path := tmp_path / "sales.csv").write_text(
        "Sales\n\n,1,,2,,\nweek,tea,coffee,tea,coffee,weight\n1,5,6,7,8,1\n2,9,10,11,12,3\n"
    )
    m = pyo.ConcreteModel()
    m.d = pyo.Param(["coffee", "tea"], [1, 2], mutable=True, initialize=0)
    history = history_of(Empirical(path, "weight"), elements(m.d.values()))
    assert history.values.tolist() == [[6, 8, 5, 7], [10, 12, 9, 11]]
    assert history.weights.tolist() == [1, 3]


def test_twelve_products_beside_twelve_months():
    sales = np.arange(144.0).reshape(12, 12)  # by month and product
    wide = pd.DataFrame(sales, columns=range(1, 13))
    wide["time"] = pd.date_range("2020-01-01", periods=12, freq="MS")
    long = wide.melt("time", var_name="item")
    for data, value, product in ((wide, None, "columns"), (long, "value", "item")):
        keywords = {"scenario": "time", "period": "year", "value": value}
        named, nameless = (parameter(*sets, range(1, 13)) for sets in (("months", "P"), "NN"))
        assert read(data, named, **keywords) == [sales.ravel().tolist()]
        with pytest.raises(DataError, match=rf"index=\['time', '{product}'\]"):
            read(data, nameless, **keywords)
        assert read(data, nameless, index=[product, "time"], **keywords) == [
            sales.T.ravel().tolist()
        ]


def test_a_program_knows_the_names_of_its_sets():
    m = parameter("origin", "destination")
    m.x = pyo.Var(m.d.index_set(), bounds=(0, 1000))
    m.cover = pyo.Constraint(m.d.index_set(), rule=lambda m, o, d: m.x[o, d] >= m.d[o, d])
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    program = TwoStageProgram.from_model(m, first_stage=[m.x])
    program.random(m.d, Empirical(LONG, **KEYWORDS))
    assert program.solve(workers=1).decision["x[A,B]"] == pytest.approx(TRIPS[1, 0, 1])
