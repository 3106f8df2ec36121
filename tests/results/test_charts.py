import dataclasses
import io
import itertools

import matplotlib
import numpy as np
import pytest
import scipy.stats
from matplotlib import pyplot

from pyscpb.core.stage.labels import Caption, Element
from pyscpb.results import charts
from pyscpb.results.record import Fan, Progress
from tests.results.builders import result, unusual, with_elements

UNIFORM = tuple(map(float, range(101)))


@pytest.fixture
def drawn():
    def draw(shown):
        figure = shown.plot()
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        return figure

    matplotlib.use("agg")
    yield draw
    pyplot.close("all")


def test_bars_are_the_probabilities_of_their_bins():
    distribution = scipy.stats.norm(1000, 50)
    percentiles = distribution.ppf(np.clip(np.arange(101) / 100, 1e-6, 1 - 1e-6))
    chart = charts.distribution(result(percentiles=tuple(percentiles)))
    left, right, height = np.transpose(chart.bars)
    # Interpolation between percentiles misplaces a fraction of one percent.
    assert height == pytest.approx(
        100 * (distribution.cdf(right) - distribution.cdf(left)), abs=0.25
    )
    assert "leaves out the outer 1%" in chart.caption


def test_outcomes_that_repeat_keep_their_whole_share():
    chart = charts.distribution(result(percentiles=(0.0,) * 71 + (10.0,) * 30))
    heights = [height for _, _, height in chart.bars]
    assert (heights[0], heights[-1]) == pytest.approx((70, 30), abs=1)
    assert sum(heights) == pytest.approx(100)


@pytest.mark.parametrize(("sense", "worst"), [("minimize", 95), ("maximize", 5)])
def test_the_worst_outcomes_follow_the_sense(sense, worst):
    chart = charts.distribution(result(sense=sense, percentiles=UNIFORM))
    assert [marker.x for marker in chart.markers] == [254_312, worst]
    assert "between 5 and 95. The median is 50." in chart.caption


def test_a_risk_adjusted_objective_is_not_marked_as_the_mean():
    assert len(charts.distribution(unusual()["risky"]).markers) == 1


def test_a_long_history_is_thinned_and_keeps_its_ends():
    history = tuple(Progress(k, 0.0, -k, None, "scpb") for k in range(5000))
    (line,) = charts.convergence(result(history=history)).lines
    assert len(line.points) == charts.MAX_POINTS
    assert (line.points[0], line.points[-1]) == ((0, 0), (4999, -4999))


def test_plot_shows_the_decision_the_history_and_the_distribution(drawn):
    decision, convergence, distribution = drawn(result()).axes
    assert [bar.get_width() for bar in decision.patches] == list(result().decision.values())
    assert list(convergence.lines[1].get_ydata()) == [252_900, 253_700, 254_058]
    assert distribution.get_title() == "Distribution of cost"


@pytest.mark.parametrize(("name", "panels"), [("bare", 1), ("no estimate", 2), ("long", 3)])
def test_plot_leaves_out_what_is_not_known(name, panels, drawn):
    assert len(drawn(unusual()[name]).axes) == panels


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_are_not_read_as_mathematics(drawn):
    elements = [Element(name, name) for name in (r"$\notacommand$", "bell\x07", "Zürich")]
    labels = drawn(with_elements(elements)).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == [r"$\notacommand$", r"bell\u0007", "Zürich"]


def test_no_text_of_a_chart_is_read_as_mathematics(drawn):
    text = r"$\notacommand$"
    fan = Fan(text, (text,), ((1.0, 2.0, 3.0, 4.0, 5.0),))
    shown = result(
        fans=(fan,), captions={text: Caption(units=text)}, details={"unconfirmed": [text]}
    )
    axes = drawn(shown).axes[1]
    assert {axes.get_title(), axes.get_ylabel(), axes.get_xticklabels()[0].get_text()} == {text}


@pytest.mark.parametrize("name", ["tiny", "huge", "flat", "long"])
def test_ticks_differ_and_do_not_overlap(name, drawn):
    hours = tuple(f"2030-01-{1 + k // 24:02} {k % 24:02}:00" for k in range(168))
    level = Fan("level", hours, tuple((5e3 + 1e-9 * k,) * 5 for k in range(168)))
    for axes in drawn(dataclasses.replace(unusual()[name], fans=(level,))).axes[1:]:
        for axis in (axes.xaxis, axes.yaxis):
            labels = [label.get_text() for label in axis.get_ticklabels()]
            assert len(set(labels)) == len(labels)
        low, high = axes.get_xlim()
        seen = [each for each in axes.get_xticklabels() if low <= each.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in seen]
        assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))
