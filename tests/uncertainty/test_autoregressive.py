"""`Autoregressive`: its paths, its fit to histories of known processes, and its refusals."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal, stats

import pyscpb
from pyscpb import Autoregressive, MarkovChain
from pyscpb.core.stage.labels import Element

SHAPE = 50 + 30 * np.sin(np.arange(24) / 4)


def deviations(count, coefficient=0.8, noise=None, seed=0):
    steps = (noise or stats.norm(0, 10)).rvs(count, random_state=seed)
    return signal.lfilter([1], [1, -coefficient], steps)


def means(process, periods=3, series=("x",)):
    """Return the path on which every innovation is at its median."""
    elements = [Element(f"v[{name}]", "v", (name,)) for name in series]
    source = process.over(range(1, periods + 1), elements)
    return source.transform(np.full((1, source.uniforms), 0.5)).reshape(periods, -1).squeeze()


def test_the_path_follows_the_formula():
    noise = stats.norm(0, 1)
    assert means(Autoregressive([10, 20, 30], 0.5, noise, last=8)) == approx([14, 22, 31])
    assert means(Autoregressive(10, {1: 0.5, 2: 1, 3: 0}, noise, last=8)) == approx([14, 14, 10])
    assert means(Autoregressive(10, 0.5, noise, np.log(16), log=True), 2) == approx([40, 20])
    crossed = Autoregressive([10, 20], [[0, 1], [0, 0.5]], noise, last=[0, 4])
    assert means(crossed, 3, "ab") == approx(np.array([[14, 22], [12, 21], [11, 20.5]]))


def test_given_moves_the_process_on():
    process = Autoregressive([10, 20, 30, 40], 0.5, stats.norm(0, 1))
    assert means(process.given([0, 28]), 2) == approx([34, 42])
    assert means(process.given(18, mean=[1, 2, 3])) == approx([5, 4, 4])
    assert means(process.given([]), 2) == approx([10, 20])
    with pytest.raises(pyscpb.ModelError, match=r"entries for 2 periods, and 3 .* mean="):
        means(process.given([0, 28]))


def test_fit_recovers_the_coefficient_within_its_standard_error(capsys):
    scores = []
    for seed in range(40):
        Autoregressive.fit(np.tile(SHAPE, 100) + deviations(2400, seed=seed), season=24)
        found, error = re.search(r"coefficient (\S+) ± (\S+),", capsys.readouterr().out).groups()
        scores.append((float(found) - 0.8) / float(error))
    assert abs(np.mean(scores)) < 0.6 and 0.7 < np.std(scores) < 1.35


def test_the_horizon_follows_the_last_row():
    z = deviations(24 * 400 + 5)
    process = Autoregressive.fit(np.resize(SHAPE, len(z)) + z, season=24)
    error = 10 / 0.6 / 20  # of an hour's mean
    assert process.mean == approx(np.roll(SHAPE, -5), abs=4 * error)
    assert process.noise.std() == approx(10, abs=4 * 10 / np.sqrt(2 * len(z)))
    assert means(process, 30) == approx(
        np.resize(np.roll(SHAPE, -5), 30) + z[-1] * 0.8 ** np.arange(1, 31), abs=5 * error
    )
    assert process.given([1, 2, 3]).mean == approx(np.roll(process.mean, -3))


def test_every_form_of_one_history_gives_one_process(tmp_path):
    values = (np.tile(SHAPE, 20) + deviations(480)).round(2)
    frame = pd.DataFrame(
        {"time": pd.date_range("2025-01-01", periods=480, freq="h"), "EUR/MWh": values}
    )
    frame.to_csv(tmp_path / "plain.csv", index=False)
    frame[::-1].to_csv(tmp_path / "newest first.csv", sep=";", decimal=",")
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    forms = [values.reshape(20, 24), list(values), frame, frame.set_index("time")["EUR/MWh"]]
    clean = Autoregressive.fit(values, season=24)
    for form in [*forms, *sorted(tmp_path.iterdir())]:
        found = Autoregressive.fit(form, season=24)
        assert (found.coefficient, found.last) == approx((clean.coefficient, clean.last))
        assert found.mean == approx(clean.mean)
    with_a_gap = Autoregressive.fit(frame.drop(range(100, 107)), season=24)
    assert with_a_gap.mean[12:] == approx(clean.mean[12:])


def test_several_series_keep_their_names_and_their_correlation():
    rng, matrix, z = np.random.default_rng(0), np.array([[0.7, 0.2], [0, 0.5]]), [np.zeros(2)]
    for step in rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000):
        z.append(matrix @ z[-1] + step)
    wide = pd.DataFrame(np.array(z) + np.array([100, -5]), columns=["north", "south"])
    process = Autoregressive.fit(wide)
    assert process.coefficient == approx(matrix, abs=0.05)
    assert means(process, 60, ["south", "north"])[-1] == approx([-5, 100], abs=0.3)
    assert "a correlation of 0.6" in repr(process)
    long = wide.reset_index().melt("index", var_name="river", value_name="flow")
    again = Autoregressive.fit(long, scenario="index", index="river", value="flow")
    assert again.coefficient == approx(process.coefficient)


def test_heavy_tails_and_a_seasonal_spread_are_found():
    heavy = Autoregressive.fit(deviations(8000, noise=stats.t(4, scale=5)))
    assert heavy.noise.isf(1e-3) == approx(stats.t(4, scale=5).isf(1e-3), rel=0.2)
    spreads = np.tile([1, 3], 2000)
    seasonal = Autoregressive.fit(spreads * deviations(4000), season=2)
    assert [each.std() for each in seasonal.noise] == approx([10, 30], rel=0.08)
    assert seasonal.coefficient == approx([0.8 / 3, 0.8 * 3], rel=0.08)
    spiky = Autoregressive.fit(np.exp(deviations(4000, noise=stats.t(3, scale=0.1))), log=True)
    assert np.isfinite(spiky.noise.support()).all() and means(spiky).min() > 0


def test_fit_says_what_the_residuals_still_show(capsys):
    Autoregressive.fit(np.tile(SHAPE, 100) + deviations(2400, noise=stats.norm(0, 3)))
    assert "still correlated" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("history", "settings", "cause"),
    [
        (deviations(20), {}, "too short: it has 20 periods"),
        (deviations(60), {"season": 24}, "must be seen 3 times"),
        (deviations(500, 1.0, seed=2), {}, "not stationary"),
        (deviations(500) + np.arange(500), {}, "has a trend"),
        (deviations(500), {"log": True}, "needs positive values"),
        (np.ones(100), {}, "never leaves its mean"),
        (deviations(480).reshape(20, 24), {}, "pass season=24"),
        ([1.0, None, *deviations(99)], {}, "row 1"),
    ],
)
def test_a_history_is_refused_with_the_cause(history, settings, cause):
    with pytest.raises(pyscpb.DataError, match=cause):
        Autoregressive.fit(history, **settings)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], 0.5, stats.norm()), "entries for 2 periods, and 3"),
        (({1: 5, 2: 5}, 0.5, stats.norm()), "no entry for 3"),
        ((5, [0.5, 0.4, 0.3], stats.norm()), "go into a dict by period"),
        ((np.nan, 0.5, stats.norm()), "finite number"),
        ((5, 0.5, 3.0), "not a distribution"),
        ((0, 0.5, stats.norm(), 0, True), "must be positive"),
        ((5, 0.5, stats.t(4), 0, True), "too heavy"),
    ],
)
def test_arguments_are_refused_with_the_cause(arguments, cause):
    with pytest.raises(pyscpb.ModelError, match=cause):
        means(Autoregressive(*arguments))


def test_a_chain_is_fitted_by_counting():
    rng = np.random.default_rng(0)
    first = rng.random(5000) < 0.3
    second = np.where(rng.random(5000) < 0.9, first, ~first)
    fitted = MarkovChain.fit(10.0 * np.column_stack([first, second]))._fitted
    assert [each[:, 0].tolist() for each in fitted.values] == [approx([0, 10])] * 2
    assert fitted.moves[0] == approx(np.array([[0.7, 0.3]]), abs=0.03)
    assert fitted.moves[1] == approx(np.array([[0.9, 0.1], [0.1, 0.9]]), abs=0.03)
    with pytest.raises(pyscpb.DataError, match="16 states need at least 48"):
        MarkovChain.fit(rng.random((30, 4)))
