"""The estimate of an autoregression from a history, by least squares, and the words for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.tables.sheet import quoted
from pyscpb.uncertainty.copula import GaussianCopula
from pyscpb.uncertainty.series_table import SeriesTable

_FEWEST_STEPS, _STEPS_FOR_EACH, _FEWEST_SEASONS = 30, 10, 3  # of a history; for each series
_UNIT_ROOT = -2.86  # the 5% point of the Dickey-Fuller test with a constant (MacKinnon, 2010)
_STEEPEST_TREND = 1.5  # standard deviations, over the whole history
_SURELY = 1e-3  # the p-value from which a feature of the residuals counts
_LEAST_CORRELATION = 0.1  # between residuals, that is worth a remark
_LAGS = 24
_STILL = 0.02  # of a series' mean spread, up to which it counts as constant in a period
_FEWEST_DEGREES = 2.5  # of a t distribution, whose variance must be finite
_MOST_FITTED = 20_000  # residuals, to which a family is fitted


@dataclass(frozen=True)
class Fit:
    """The process after a history. Each list has an entry for all periods, or one season's."""

    means: Array
    coefficients: list[Array]
    noise: list[Any]
    last: Array
    summary: str


def estimated(table: SeriesTable, season: int, log: bool) -> Fit:
    """Fit a seasonal mean, an autoregression of the deviations, and a distribution of the rest.

    The deviations' spread goes by the season too, where Levene's test shows that it differs.
    """
    width = table.values.shape[1]
    names = (
        [*map(quoted, table.names)] if table.names else [f"series {k + 1}" for k in range(width)]
    )
    times = table.times.numbers
    phase, follows = (times - times[-1] - 1) % season, np.diff(times) == 1
    _require_enough(table, phase, int(follows.sum()), season)
    values = _logarithms(table.values, names) if log else table.values
    by_phase = [values[phase == k] for k in range(season)]
    means = np.array([own.mean(axis=0) for own in by_phase])
    z = values - means[phase]
    if (is_flat := z.std(axis=0) <= 1e-12 * np.abs(values).max(axis=0)).any():
        raise DataError(
            f"In the history, {names[is_flat.argmax()]} never leaves its mean."
            + " Choose the series with columns=[...]." * (width > 1)
        )
    spreads = _seasonal_spreads(by_phase)
    scores = z / spreads[phase % len(spreads)]
    # A series may stand still for a part of the season, as the sun's does at night.
    moves = spreads > _STILL
    all_move = moves.all(axis=1)[phase % len(spreads)]
    follows &= all_move[:-1] & all_move[1:]
    if follows.sum() < _FEWEST_STEPS:
        raise DataError(
            "The history has too few periods in a row in which all its series vary. Use a longer "
            "history, or fit each series by itself."
        )
    before, after = scores[:-1][follows], scores[1:][follows]
    for k, name in enumerate(names):
        _require_stationary(name, before[:, k], after[:, k], season)
    matrix, errors, residuals = _regression(before, after)
    # The seasonal means have taken up a part of the residuals.
    residuals = residuals * math.sqrt(len(z) / (len(z) - season - 1))
    families = [_family(each, log) for each in residuals.T]
    correlation = np.atleast_2d(np.corrcoef(_normal_scores(residuals).T))
    lines = [
        f"Autoregressive{' in logarithms' * log}, fitted to {len(z):,} periods"
        + f", with a season of {season:,} in the mean" * (season > 1)
        + " and the spread" * (len(spreads) > 1)
        + ". ± is a standard error."
    ]
    if missing := np.ptp(times) + 1 - len(np.unique(times)):
        lines.append(f"  It lacks {missing:,} of the periods between its first row and its last.")
    if table.times.end:
        lines.append(f"  The horizon begins after {table.times.end}.")
    levels = np.exp(means) if log else means
    for k, name in enumerate(names):
        level = f"{levels[:, k].min():.4g}" + f" to {levels[:, k].max():.4g}" * (season > 1)
        deviation = residuals[:, k].std() * spreads[moves[:, k], k].mean()
        lines.append(
            f"  {name}: mean {level}, coefficient {matrix[k, k]:.3f} ± {errors[k]:.3f}, "
            f"{families[k].name} noise with a deviation of {deviation:.4g}"
        )
        lines += [f"    {remark}" for remark in _remarks(residuals[:, k])]
    if width > 1:
        others = correlation[~np.eye(width, dtype=bool)]
        span = f"correlations from {others.min():.2f} to" if width > 2 else "a correlation of"
        lines.append(f"  The noise has {span} {others.max():.2f}.")
        lines += ["  The series also depend on each other's last values."] * _is_full(matrix)
    # A period after a still one carries nothing over, so its noise is its whole spread.
    fresh = after.std(axis=0) / residuals.std(axis=0)
    scales = spreads * np.where(np.roll(moves, 1, axis=0), 1.0, fresh)
    return Fit(
        levels,
        [own[:, None] * matrix * moves[k - 1] / spreads[k - 1] for k, own in enumerate(spreads)],
        [
            _joint([f.scaled(s) for f, s in zip(families, own, strict=True)], correlation)
            for own in scales
        ],
        z[-1],
        "\n".join(lines),
    )


def _require_enough(table: SeriesTable, phase: Array, steps: int, season: int) -> None:
    count, width = table.values.shape
    layout = (
        f" It was read as {width:,} series. If each row is one day or year of a single series, "
        f"pass season={width}."
    ) * (width > 3)
    if steps < (fewest := max(_FEWEST_STEPS, _STEPS_FOR_EACH * width)):
        raise DataError(
            f"The history is too short: it has {count:,} periods, and a fit needs {fewest + 1:,} "
            f"in a row.{layout}"
        )
    if np.bincount(phase, minlength=season).min() < _FEWEST_SEASONS:
        raise DataError(
            f"The history is too short: a season of {season:,} must be seen {_FEWEST_SEASONS} "
            f"times in full, and there are {count:,} periods. Choose a shorter season."
        )


def _logarithms(values: Array, names: list[str]) -> Array:
    if values.min() <= 0:
        row, column = np.unravel_index(values.argmin(), values.shape)
        raise DataError(
            f"log=True needs positive values, and {names[column]} is {values.min():g} in period "
            f"{row + 1:,} of the history. Leave log out, which suits negative prices."
        )
    return np.log(values)


def _seasonal_spreads(by_phase: list[Array]) -> Array:
    """Return a row of relative spreads for each period of the season, or a single row of ones."""
    deviations = np.array([own.std(axis=0, ddof=1) for own in by_phase])
    if len(by_phase) == 1:
        return np.ones(deviations.shape)
    differs = scipy.stats.levene(*by_phase, axis=0).pvalue < _SURELY
    relative = np.where(differs, deviations / deviations.mean(axis=0), 1.0).clip(min=1e-6)
    return relative if differs.any() else relative[:1]


def _require_stationary(name: str, before: Array, after: Array, season: int) -> None:
    line = scipy.stats.linregress(before, after)
    trend = scipy.stats.linregress(np.linspace(0, 1, len(after)), after)
    # Dependent periods widen the trend's standard error by this much.
    kept = np.clip(line.slope, 0.0, 0.999)
    widening = math.sqrt((1 + kept) / (1 - kept))
    rest = after.std() * math.sqrt(max(1 - trend.rvalue**2, 0.0))
    if abs(trend.slope) > max(_STEEPEST_TREND * rest, 3.3 * widening * trend.stderr):
        raise DataError(
            f"The history of {name} is not stationary: it has a trend, by which it "
            f"{'rises' if trend.slope > 0 else 'falls'} more than it scatters. Fit the deviations "
            "from the trend, and put the trend into the forecast, or use a recent part alone."
        )
    if line.slope - 1 > _UNIT_ROOT * line.stderr or line.slope <= -1:
        raise DataError(
            f"The history of {name} is not stationary, or too short to show it: its coefficient, "
            f"{line.slope:.3f} ± {line.stderr:.3f}, could be that of a random walk. "
            + ("Pass season= if it has one. Otherwise use" if season == 1 else "Use")
            + " a longer history, or state the process by Autoregressive(...)."
        )


def _regression(before: Array, after: Array) -> tuple[Array, Array, Array]:
    """Return the coefficients, the standard errors of their diagonal, and the residuals.

    Each series follows its own past alone, unless Schwarz's criterion prefers the full matrix.
    """
    count, width = before.shape
    own = np.diag((before * after).sum(axis=0) / (before**2).sum(axis=0))
    full = np.linalg.lstsq(before, after)[0].T

    def criterion(matrix: Array, parameters: int) -> float:
        covariance = np.atleast_2d(np.cov((after - before @ matrix.T).T))
        return count * np.linalg.slogdet(covariance)[1] + parameters * math.log(count)

    is_stable = np.abs(np.linalg.eigvals(full)).max() < 1
    is_full = is_stable and criterion(full, width**2) < criterion(own, width) - 1e-6 * count
    matrix, products = full if is_full else own, before.T @ before
    residuals = after - before @ matrix.T
    weights = np.linalg.pinv(products).diagonal() if is_full else 1 / products.diagonal()
    return matrix, residuals.std(axis=0) * np.sqrt(weights), residuals - residuals.mean(axis=0)


def _is_full(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()))


@dataclass(frozen=True)
class _Family:
    """A distribution of residuals, as a SciPy family with its shape, location and scale."""

    name: str
    family: Any
    parameters: tuple[float, ...]

    def scaled(self, factor: float) -> Any:
        """Return the distribution of `factor` times the residuals, with the mean 0."""
        *shape, _, scale = self.parameters
        mean = self.family(*shape, scale=scale * factor).mean()
        return self.family(*shape, loc=-mean, scale=scale * factor)


def _family(residuals: Array, log: bool) -> _Family:
    """Return the normal distribution, unless the residuals' skewness or tails rule it out."""
    stats = scipy.stats
    if stats.normaltest(residuals).pvalue >= _SURELY:
        return _Family("normal", stats.norm, (0.0, residuals.std()))
    if log:  # the exponential of a heavy tail has no mean, so this one ends where the history does
        edges = np.unique(np.quantile(residuals, stats.norm.cdf(np.linspace(-4, 4, 33))))
        edges[[0, -1]] = residuals.min(), residuals.max()
        counts = np.histogram(residuals, edges)[0] + 0.1
        return _Family("empirical", stats.rv_histogram((counts, edges), density=False), (0.0, 1.0))
    some = residuals[:: 1 + len(residuals) // _MOST_FITTED]
    degrees, *rest = stats.t.fit(some)
    degrees = max(degrees, _FEWEST_DEGREES)
    candidates = [
        _Family(f"Student's t ({degrees:.1f} degrees)", stats.t, (degrees, *rest)),
        _Family("skewed (Johnson's SU)", stats.johnsonsu, stats.johnsonsu.fit(some)),
    ]
    return min(
        candidates,
        key=lambda each: (
            2 * each.family.nnlf(each.parameters, some) + len(each.parameters) * math.log(len(some))
        ),
    )


def _normal_scores(residuals: Array) -> Array:
    return scipy.stats.norm.ppf(scipy.stats.rankdata(residuals, axis=0) / (len(residuals) + 1))


def _joint(marginals: list[Any], correlation: Array) -> Any:
    return marginals[0] if len(marginals) == 1 else GaussianCopula(marginals, correlation)


def _remarks(residuals: Array) -> list[str]:
    """Say what the residuals still show: a correlation over time, in them or in their sizes."""
    lags, found = np.arange(1, min(_LAGS, len(residuals) // 5) + 1), []
    texts = "The residuals are still correlated", "Large residuals come in spells"
    for text, series in zip(texts, (residuals, np.abs(residuals)), strict=True):
        own = series - series.mean()
        correlations = np.array([own[lag:] @ own[:-lag] for lag in lags]) / (own @ own)
        statistic = len(own) * (len(own) + 2) * (correlations**2 / (len(own) - lags)).sum()
        worst = np.abs(correlations).argmax()
        is_sure = scipy.stats.chi2.sf(statistic, len(lags)) < _SURELY  # Ljung and Box's test
        if is_sure and abs(correlations[worst]) >= _LEAST_CORRELATION:
            found.append(
                f"{text} ({correlations[worst]:.2f} at lag {lags[worst]}), which the process "
                "leaves out. Backtest the policy."
            )
    return found or ["The residuals show no further dependence over time."]
