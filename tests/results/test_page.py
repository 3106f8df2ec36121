import itertools
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pyomo.environ as pyo
import pytest
from matplotlib import colors, image, pyplot

import pyscpb
from models import supply_chain, unit_commitment
from pyscpb.core.stage.labels import Caption, Element
from pyscpb.results import charts
from pyscpb.results.escaping import printable
from pyscpb.results.record import Estimate, Fan
from tests.results.builders import AWKWARD, awkward, result, unusual
from tests.support import require

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(re.sub("<style.*?</style>", "", source, flags=re.DOTALL))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def source(tmp_path):
    def save(shown):
        shown.save(tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return save


@pytest.fixture
def chromium(tmp_path):
    """Opens the page that `source` saved."""
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    require(program, "the HTML report is not tested in a browser: no chromium on PATH")
    command = [program, *QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # it does not start as root otherwise

    def run(*options):
        full = [*command, *options, (tmp_path / "report.html").as_uri()]
        return subprocess.run(full, capture_output=True, check=True, timeout=120).stdout.decode()

    return run


def assert_names_are_text(page):
    assert not {"script", "img"} & set(page.tags)
    assert {AWKWARD[0], '"><img src=x>', "=1+1", "Zürich", 'say "so"'} <= set(page.texts)


def test_the_page_explains_the_result_and_stands_alone(source):
    page = Page(source(result()))
    assert "expected cost of this decision is between 254,303 and 254,321" in page.text
    assert "lower the expected cost by more than 260 (0.1%)" in page.text
    assert {"build", "wind", "2030", "812.5", "Convergence"} <= set(page.texts)
    assert page.tags.count("svg") == 2
    assert not {"src", "href"} & page.attributes
    assert set(re.findall(r'(?:href="|url\()(.)', source(result()))) == {"#"}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("text", [*AWKWARD, "$ a day, in $", "北京", "&amp;", "</svg><img src=x>"])
def test_a_chart_keeps_the_users_text(text, source):
    fan = Fan(text, (text[:30],), ((1.0, 2.0, 3.0, 4.0, 5.0),))
    captions = {text: Caption(units=text[:30])}
    html = source(result(fans=(fan,), captions=captions, history=(), percentiles=()))
    chart = Page(re.search("<svg.*</svg>", html, flags=re.DOTALL)[0])
    assert chart.texts.count(printable(text[:30])) == 2  # the period and the units
    assert not {"script", "img"} & set(chart.tags)


def test_the_page_is_the_same_under_any_settings_of_matplotlib(source):
    usual, open_figures = source(result()), pyplot.get_fignums()
    with pyplot.style.context(["dark_background", {"text.usetex": True}]):
        assert source(result()) == usual
        assert pyplot.rcParams["text.usetex"] and pyplot.get_fignums() == open_figures


def test_the_words_follow_the_result(source):
    cases = unusual()
    assert "raise the risk-adjusted profit" in source(cases["risky"])
    assert "infeasible is at most 0.2%" in source(cases["risky"])
    assert "no reliable estimate" in source(cases["no estimate"])
    assert "stopped early" in source(cases["no interval"])
    exact = source(result(status="optimal", gap=0.0, objective=Estimate(5, 5, 5), history=()))
    assert "no decision has a better expected cost" in exact
    assert "confidence" not in exact


@pytest.mark.parametrize("name", unusual())
def test_no_number_on_the_page_is_undefined(name, source):
    assert not re.search(r"\b(nan|inf)\b", source(unusual()[name]), flags=re.IGNORECASE)


def test_a_long_decision_is_folded_but_whole(source):
    page = Page(source(unusual()["long"]))
    assert (page.tags.count("tr"), page.tags.count("details")) == (50, 1)


def test_names_stay_text_in_a_notebook():
    assert_names_are_text(Page(awkward()._repr_html_()))


def test_names_stay_text_in_chromium(source, chromium):
    source(awkward())
    dom = chromium("--dump-dom")
    assert "<title>Decision report: Expected cost 254,312 ± 9</title>" in dom
    assert_names_are_text(Page(dom))


def test_chromium_paints_both_charts(source, chromium, tmp_path):
    source(result())
    chromium(f"--screenshot={tmp_path / 'page.png'}", "--window-size=1000,2000")
    pixels = image.imread(tmp_path / "page.png")[..., :3]

    def painted(colour):
        return (abs(pixels - colors.to_rgb(colour)).max(axis=2) < 0.01).sum()

    # The bars fill about half of a plot of 540 by 220 pixels, and the estimate's line crosses one.
    assert painted(charts.PALE) > 35_000
    assert painted(charts.BLUE) > 700


def table_of(name, *sets, value):
    """A result with one variable over these sets, whose names are their initials."""
    indices = list(itertools.product(*sets))
    elements = tuple(Element(f"{name}[{','.join(map(str, i))}]", name, i) for i in indices)
    caption = Caption(tuple("abc"[: len(sets)]), "<b>Doc</b>", "MW")
    decision = {each.name: float(value(*each.index)) for each in elements}
    return result(decision=decision, variables=elements, captions={name: caption})


def test_a_table_folds_its_zeros_and_keeps_the_users_text(source):
    shown = table_of(
        "x", ["<i>", *"bcdefgh"], ["p", "q", "r"], value=lambda a, b: 2.5 * (a < "c" and b < "r")
    )
    page = Page(source(shown))
    assert {"<b>Doc</b> (MW) ", "<i>", "a \\ b", "Rows and columns that are zero (7)"} <= set(
        page.texts
    )
    assert page.texts.count("2.5") + page.texts.count("2.5\n") == 4 and "b" not in page.tags


@pytest.mark.parametrize(
    "sets",
    [
        ([f"a rather long name of a product, number {k}" for k in range(100_000)],),
        (range(1000), [f"depot {k}" for k in range(100)]),
        ([f"unit {k}" for k in range(300)], range(336)),
        ([f"product {k}" for k in range(100)], "abcdefghij", [f"depot {k}" for k in range(100)]),
    ],
)
def test_a_report_of_100_000_values_stays_under_5_mb(source, sets):
    numbers = itertools.count()
    text = source(table_of("x", *sets, value=lambda *_: 1234.5678 + next(numbers)))
    assert len(text.encode()) < 5_000_000 and "1,23" in text


def test_units_are_labels(source):
    m = pyo.ConcreteModel()
    m.size, m.later = pyo.Var([1, 2], bounds=(3, 9), units=pyo.units.MW), pyo.Var(bounds=(0, 1))
    m.row, m.cost = (
        pyo.Constraint(expr=m.later <= m.size[1]),
        pyo.Objective(expr=sum(m.size.values())),
    )
    assert "size (MW)" in source(pyscpb.TwoStageProgram.from_model(m, [m.size]).solve())


@pytest.fixture(scope="module")
def plans():
    return {
        "schedule": unit_commitment.build(units=5, hours=14).solve(gap=0.05),
        "supply": supply_chain.build(products=3).solve(gap=0.02, indicators=["fill_rate"]),
    }


MEASURING = """<script>onload = () => {
  const top = (selector) => document.querySelector(selector).getBoundingClientRect().top;
  const cells = [...document.querySelector(".grid").querySelectorAll("td")];
  parent.postMessage(JSON.stringify({
    overflow: document.documentElement.scrollWidth - innerWidth,
    tops: [top(".card"), top(".figures"), top(".grid")],
    colours: new Set(cells.map((cell) => getComputedStyle(cell).backgroundColor)).size,
    right: document.querySelector(".grid").getBoundingClientRect().right,
  }), "*");
}</script>"""


@pytest.mark.parametrize("width", [390, 1000])
@pytest.mark.parametrize("name", ["schedule", "supply"])
def test_the_cost_its_parts_and_the_plan_come_first_at_any_width(
    source, chromium, tmp_path, plans, name, width
):
    """Chromium has no window as narrow as a phone, so the page reports from a frame."""
    text = re.sub("<meta http-equiv[^>]*>", "", source(plans[name]))
    (tmp_path / "framed.html").write_text(text + MEASURING, encoding="utf-8")
    (tmp_path / "report.html").write_text(
        "<script>onmessage = (event) => document.title = event.data</script>"
        f'<iframe src="framed.html" width="{width}" height="900"></iframe>'
    )
    found = json.loads(
        re.search("<title>(.*)</title>", chromium("--dump-dom", "--virtual-time-budget=5000"))[1]
    )
    assert (
        found["overflow"] <= 0
        and found["tops"] == sorted(found["tops"])
        and found["tops"][-1] < 1400
    )
    assert found["colours"] >= (2 if name == "schedule" else 4)
    assert found["right"] <= width or (name, width) == ("supply", 390)


def test_the_reports_name_their_parts_and_print(source, chromium, tmp_path, plans):
    assert {"Fuel burnt ", "Unit is running ", "coal 1", "By stage"} <= set(
        Page(source(plans["schedule"])).texts
    )
    assert {"Share of demand that is served ", "Warehouse space "} <= set(
        Page(source(plans["supply"])).texts
    )
    chromium(f"--print-to-pdf={tmp_path / 'page.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 4
