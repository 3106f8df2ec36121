"""Finding the rare events inside a sampler, by solving the extreme draws of its survey."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose, generator
from pyscpb.recourse.rare_events.axes import blocks_of
from pyscpb.recourse.rare_events.pilot import INFEASIBLE, JUMP, OUTLIER, Pilot, is_gentle
from pyscpb.uncertainty.proposal import RareEvent
from pyscpb.uncertainty.strata import Stratum
from pyscpb.uncertainty.survey import Ladder, Survey, survey_of, survey_size

# The most that the surveys of slow functions take. A function that uses NumPy stays far below it.
_SECONDS, _SHARE_OF_TIME_LEFT = 5.0, 0.05
_SURVEY_STREAM = 2**31  # beyond the number of any pilot
_SCREENED = (0, 4)  # the rungs that tell whether a ladder is solved in full
_COMMON = 0.05  # a probability at which plain sampling draws a stratum often enough
_SAME_STRATUM = 8.0  # the factor within which the effects of one stratum lie
_WIDER = 4.0  # times as probable, up to which a stratum stands in for one in another direction
_ROUNDING = 1e-9  # relative; a threshold stays clear of the many draws that may tie with its rung
# So many scenarios may draw as much as the survey did. A stage of more than so many columns takes
# longer to solve, and may draw in proportion, up to this factor.
_SCENARIOS, _SMALL_STAGE, _MOST_FOR_LARGE = 4096, 64, 8


def surveys_for(pilot: Pilot, seed: int) -> list[tuple[Survey, list[slice]]]:
    """Return the survey of each source that has no inverse CDF, with the places that it fills.

    A source is surveyed once in a run, however many periods it serves.
    """
    sampler, known = pilot.probe.sampler, pilot.axes.surveys
    spans = pilot.axes.drawn
    count = survey_size(max(sum(source.size for source in spans), 1))
    seconds = _SHARE_OF_TIME_LEFT * pilot.probe.deadline.remaining
    for source, (span, *_) in spans.items():
        if source not in known:
            rng = generator((seed, Purpose.PILOT, _SURVEY_STREAM, span.start))
            draw = partial(sampler.draws_of, source, span, rng)
            known[source] = survey_of(
                draw, source.size, count, _SECONDS / len(spans), seconds / len(spans)
            )
    return [(known[source], own) for source, own in spans.items()]


def events_in_survey(
    pilot: Pilot, survey: Survey, spans: list[slice], least: float
) -> Iterator[RareEvent]:
    """Yield the strata of a surveyed source whose importance is at least `least`."""
    larger = min(max(pilot.probe.columns / _SMALL_STAGE, 1.0), _MOST_FOR_LARGE)
    affordable = larger * survey.draws / _SCENARIOS
    for span, ladders in _suspects(pilot, survey, spans):
        name, kept = pilot.probe.sampler.names[span.start], list[Stratum]()
        for ladder in ladders:
            effects = _effects(pilot, [([span], ladder, k) for k in range(len(ladder.scores))])
            for rungs, importance in _important_rungs(ladder, effects, least):
                below, probability = ladder.scores[rungs.stop], ladder.probabilities[rungs.stop - 1]
                threshold = float(below + _ROUNDING * (1 + abs(below)))
                # A shock that moves many values shows in the direction of each.
                if not any(
                    each.probability <= _WIDER * probability
                    and each.holds(ladder.draws[rungs]).all()
                    for each in kept
                ):
                    kept.append(
                        Stratum(name, ladder.score, threshold, float(probability), affordable)
                    )
                    yield RareEvent((), importance, kept[-1])


def _suspects(
    pilot: Pilot, survey: Survey, spans: list[slice]
) -> Iterator[tuple[slice, list[Ladder]]]:
    """Yield each place with the ladders whose far draws are outliers, trying places in blocks."""
    for block in blocks_of(np.arange(len(spans))):
        own = [spans[k] for k in block]
        trials = [
            (own, ladder, rung)
            for ladder in survey.ladders
            for rung in _SCREENED
            if rung < len(ladder.scores) - 1
        ]
        effects = _effects(pilot, trials)
        suspects = {
            id(ladder): ladder
            for (_, ladder, _), effect in zip(trials, effects, strict=True)
            if not effect <= OUTLIER
        }
        for span in own if suspects else ():
            yield span, list(suspects.values())


def _effects(pilot: Pilot, trials: list[tuple[list[slice], Ladder, int]]) -> Array:
    """Return the effect of putting a ladder's rung in some places of the usual scenario.

    It is NaN where there is no answer. As with a declared distribution, an infeasible scenario far
    in a smooth tail does not count, and one that is reached by a jump does.
    """
    effects = [np.zeros(0)]
    for first in range(0, len(trials), pilot.chunk):
        chunk = trials[first : first + pilot.chunk]
        scenarios = np.tile(pilot.usual_scenario, (len(chunk), 1))
        for scenario, (spans, ladder, rung) in zip(scenarios, chunk, strict=True):
            for span in spans:
                scenario[span] = ladder.draws[rung]
        outcomes = pilot.solve(scenarios)
        by_jump = np.array([_is_beyond_a_jump(ladder, rung) for _, ladder, rung in chunk])
        counts = by_jump & (outcomes.costs == math.inf)
        effects.append(np.where(counts, INFEASIBLE, pilot.effects(outcomes)))
    return np.concatenate(effects)


def _is_beyond_a_jump(ladder: Ladder, rung: int) -> bool:
    scores = ladder.scores[rung:]
    return bool(((scores[:-1] > OUTLIER) & (scores[:-1] > JUMP * scores[1:])).any())


def _important_rungs(ladder: Ladder, effects: Array, least: float) -> Iterator[tuple[slice, float]]:
    """Yield the runs of outlying rungs with like effects that matter, and their importance."""
    effects, masses = np.nan_to_num(effects), np.diff(ladder.probabilities, prepend=0.0)
    is_outlier = (effects > OUTLIER) & (ladder.probabilities <= _COMMON)
    is_outlier[-1], start = False, 0
    while is_outlier[start:].any():
        start += int(is_outlier[start:].argmax())
        is_alike = is_outlier[start:] & (_SAME_STRATUM * effects[start:] >= effects[start])
        rungs = slice(start, start + int(is_alike.argmin()))
        importance, start = float(masses[rungs] @ effects[rungs]), rungs.stop
        if importance >= least and not is_gentle(masses[rungs], effects[rungs], effects[1:][rungs]):
            yield rungs, importance
