import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib import colors, image

from pyscpb.results import charts
from pyscpb.results.result import Estimate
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
        self.feed(re.sub("<style>.*</style>", "", source, flags=re.DOTALL))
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
    assert {"build", "wind, 2030", "812.5", "Convergence"} <= set(page.texts)
    assert page.tags.count("svg") == 2
    assert not {"src", "href"} & page.attributes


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

    # The bars fill about half of a plot of 700 by 240 pixels, and the estimate's line crosses one.
    assert painted(charts.PALE) > 50_000
    assert painted(charts.BLUE) > 700
