"""A distribution for a time-indexed parameter that is drawn anew in each period."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pyscpb.core.errors import Error, ModelError, listed
from pyscpb.core.stage.labels import Element
from pyscpb.tables.names import folded
from pyscpb.uncertainty import scalar
from pyscpb.uncertainty.copula import GaussianCopula
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.labelled import is_labelled
from pyscpb.uncertainty.sources import Source

ElementsByPeriod = Mapping[Hashable, Sequence[Element]]  # each without its time index


def sources_by_period(distribution: Any, periods: ElementsByPeriod, for_all: Error) -> list[Source]:
    """Return the sources of a time-indexed parameter, period by period.

    Entries that are labelled by period go to that period, and anything else serves every period.
    `for_all` is the error from reading the distribution as one of all periods together. It is
    raised if the distribution does not fit a single period either.
    """
    own = {label: _at_period(distribution, label, periods) for label in periods}
    if all(each is distribution for each in own.values()):
        try:
            return _shared(distribution, periods)
        except Error:
            raise for_all from None
    return [source for label in periods for source in sources_for(own[label], periods[label])]


def _shared(distribution: Any, periods: ElementsByPeriod) -> list[Source]:
    """Read the distribution once for all the periods that have the same elements."""
    read: dict[tuple[Element, ...], list[Source]] = {}
    for named in map(tuple, periods.values()):
        if named not in read:
            read[named] = sources_for(distribution, named)
    return [source for named in periods.values() for source in read[tuple(named)]]


def _at_period(distribution: Any, label: Hashable, periods: ElementsByPeriod) -> Any:
    """Return the part of a distribution for one period, or itself if nothing goes by period."""
    if isinstance(distribution, Mapping):
        entries = {folded(key): entry for key, entry in distribution.items()}
        if entries.keys() != set(map(folded, periods)):
            return distribution
        is_nested = any(isinstance(entry, Mapping | list | tuple) for entry in entries.values())
        if entries.keys() == _indices(periods[label]) and not is_nested:
            raise _fits_both(periods[label])
        return entries[folded(label)]
    if is_labelled(distribution):
        return _entry(distribution, label, periods)
    if isinstance(distribution, GaussianCopula):
        marginals = distribution._marginals
        if is_labelled(marginals) and _entry(marginals, label, periods) is not marginals:
            raise ModelError(
                "The marginals of this GaussianCopula are labelled by period. Label them by a "
                "period's elements, and pass a dict with a copula for each period."
            )
    if not scalar.is_distribution(distribution) or scalar.is_generator(distribution):
        return distribution
    named = scalar.given_parameters(distribution)
    own = {name: _entry(value, label, periods) for name, value in named.items()}
    is_same = all(own[name] is named[name] for name in named)
    return distribution if is_same else scalar.with_parameters(distribution, own)


def _entry(data: Any, label: Hashable, periods: ElementsByPeriod) -> Any:
    """Return a period's entry or row of a Series or a DataFrame that is labelled by period."""
    if not is_labelled(data):
        return data
    wanted, elements = set(map(folded, periods)), periods[label]
    for axis, labels in enumerate(data.axes):
        places = {folded(each): place for place, each in enumerate(labels)}
        if len(places) < len(labels) or not places.keys() >= wanted:
            continue
        if data.ndim == 1 and len(elements) > 1 and not _is_by_period(labels, wanted, elements):
            return data
        place = places[folded(label)]
        return data.iloc[place] if axis == 0 else data.iloc[:, place]
    return data


def _is_by_period(labels: Any, periods: set[str], elements: Sequence[Element]) -> bool:
    """Tell whether labels that include all periods mean them, and not a period's elements."""
    own, others = set(map(folded, labels)), _indices(elements)
    is_for_elements = own == others or list(labels) == list(range(len(elements)))
    if (own == periods) != is_for_elements:
        return own == periods
    if is_for_elements or own >= others:
        raise _fits_both(elements)
    return True


def _indices(elements: Sequence[Element]) -> set[str]:
    return {folded(each.index) for each in elements}


def _fits_both(elements: Sequence[Element]) -> ModelError:
    return ModelError(
        f"The labels in the distribution of {elements[0].component} can mean its periods, or the "
        f"elements of one period: {listed([each.name for each in elements])}. For the elements, "
        "pass a list or an array in their order. For the periods, pass a dict by period whose "
        "entries are such lists."
    )
