"""The JSON form of a result."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, get_args

from pyscpb.common.files import PathLike
from pyscpb.errors import DataError, LimitError
from pyscpb.results.record import (
    FAN_LEVELS,
    ConstraintLevel,
    Estimate,
    Fan,
    Progress,
    Record,
    RiskFigures,
    Status,
)
from pyscpb.results.tagging import tag, untag
from pyscpb.stage.labels import Caption, Element
from pyscpb.stage.requirements import Kind

FORMAT_VERSION = 2
_LARGEST_FILE = 250_000_000  # bytes; a decision of a million variables takes about half

# The fields that version 1 lacks, as they are when a result has nothing to put in them.
_SINCE_VERSION_1: dict[str, Any] = {
    "risk": None,
    **{name: {} for name in ("constraints", "multipliers", "duals", "reduced_costs")},
    **{name: {} for name in ("stages", "parts", "indicators", "captions", "policy")},
    "fans": [],
}

# Takes JSON data and its place in the file; returns the value, or raises ValueError.
_Reader = Callable[[Any, str], Any]


def write(record: Record) -> bytes:
    data = {"format_version": FORMAT_VERSION, **vars(record)}
    text = json.dumps(tag(data), indent=1, ensure_ascii=False, allow_nan=False)
    # Python's escape for a lone surrogate, which UTF-8 cannot hold, is also JSON's.
    return f"{text}\n".encode(errors="backslashreplace")


def read(path: PathLike) -> dict[str, Any]:
    """The JSON object in a file."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise LimitError(f"{path} is larger than the limit of {_LARGEST_FILE // 10**6} MB.")
        data = untag(json.loads(Path(path).read_bytes(), object_pairs_hook=_without_duplicates))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except MemoryError as error:
        raise LimitError(f"{path} holds more than fits in memory.") from error
    except (ValueError, OverflowError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or is not a JSON file: {error}.") from error
    if not isinstance(data, dict):
        raise DataError(f"{path} must hold a JSON object, in braces.")
    return data


def check_version(data: dict[str, Any], path: PathLike) -> None:
    version = data.get("format_version")
    if type(version) is not int or version < 1:
        raise DataError(f"{path} is not a result that pyscpb saved: it has no format_version.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this pyscpb reads versions up to "
            f"{FORMAT_VERSION}. Upgrade pyscpb."
        )


def fields(data: dict[str, Any], path: PathLike) -> dict[str, Any]:
    """The checked fields of the record that `data` holds."""
    check_version(data, path)
    try:
        if data["format_version"] == 1:
            data = {**data, **copy.deepcopy(_SINCE_VERSION_1)}
        return dict(vars(_RECORD(data, "")))
    except (ValueError, OverflowError, RecursionError) as error:
        raise DataError(f"{path} is damaged: {error}. Save the result again.") from error


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise ValueError(f"{key!r} appears twice")
        data[key] = value
    return data


def _typed(description: str, *types: type) -> _Reader:
    def reader(data: Any, place: str) -> Any:
        if type(data) not in types:
            raise ValueError(f"{place} must be {description}, not {data!r:.40}")
        return data

    return reader


_text = _typed("text", str)
_integer = _typed("a whole number", int)
_list = _typed("a list", list)
_object = _typed("an object", dict)


def _number(data: Any, place: str) -> float:
    return float(_typed("a number", int, float)(data, place))


def _finite(data: Any, place: str) -> float:
    if not math.isfinite(value := _number(data, place)):
        raise ValueError(f"{place} must be finite, not {value}")
    return value


def _index(data: Any, place: str) -> Hashable:
    if isinstance(data, dict):
        raise ValueError(f"{place} holds an index of an unknown type")
    return tuple(_index(item, place) for item in data) if isinstance(data, list) else data


def _settings(data: Any, place: str) -> dict[str, Any]:
    if risk := _object(data, place).get("risk"):
        for key in ("level", "weight"):
            _finite(_object(risk, f"{place}.risk").get(key), f"{place}.risk.{key}")
        _finite(risk.get("mean_weight", 1.0), f"{place}.risk.mean_weight")
    return data


def _one_of(*choices: str) -> _Reader:
    def reader(data: Any, place: str) -> str:
        if _text(data, place) not in choices:
            raise ValueError(f"{place} must be one of {', '.join(choices)}, not {data!r:.40}")
        return data

    return reader


def _optional(inner: _Reader) -> _Reader:
    return lambda data, place: None if data is None else inner(data, place)


def _sequence(inner: _Reader) -> _Reader:
    return lambda data, place: tuple(
        inner(item, f"{place}[{position}]") for position, item in enumerate(_list(data, place))
    )


def _mapping(inner: _Reader) -> _Reader:
    return lambda data, place: {
        key: inner(item, f"{place}[{key!r}]") for key, item in _object(data, place).items()
    }


def _instance(kind: type, /, **readers: _Reader) -> _Reader:
    """Keys that are not known are passed over, so that a version may gain fields."""

    def reader(data: Any, place: str) -> Any:
        values = {}
        for name, inner in readers.items():
            inside = f"{place}.{name}" if place else name
            if name not in _object(data, place):
                raise ValueError(f"{inside} is missing")
            values[name] = inner(data[name], inside)
        return kind(**values)

    return reader


def _fan(data: Any, place: str) -> Fan:
    fan = _instance(
        Fan, name=_text, periods=_sequence(_text), quantiles=_sequence(_sequence(_number))
    )(data, place)
    if [len(row) for row in fan.quantiles] != [len(FAN_LEVELS)] * len(fan.periods):
        raise ValueError(f"{place} must have {len(FAN_LEVELS)} quantiles for each period")
    return fan


_ESTIMATE = _instance(
    Estimate,
    mean=_number,
    low=_number,
    high=_number,
    confidence=_finite,
    samples=_integer,
    infeasible=_number,
)
_PROGRESS = _instance(
    Progress,
    samples=_integer,
    seconds=_number,
    estimate=_optional(_number),
    bound=_optional(_number),
    phase=_text,
)
_CONSTRAINT = _instance(
    ConstraintLevel,
    estimate=_ESTIMATE,
    limit=_number,
    price=_optional(_number),
    kind=_one_of(*get_args(Kind)),
    sense=_one_of("<=", ">=", "=="),
    level=_optional(_finite),
)
_RECORD = _instance(
    Record,
    decision=_mapping(_number),
    objective=_ESTIMATE,
    gap=_optional(_number),
    absolute_gap=_optional(_number),
    status=_one_of(*get_args(Status)),
    samples=_integer,
    sense=_one_of("minimize", "maximize"),
    method=_text,
    seed=_integer,
    seconds=_finite,
    infeasibility=_optional(_number),
    percentiles=_sequence(_number),
    history=_sequence(_PROGRESS),
    notes=_sequence(_text),
    settings=_settings,
    versions=_mapping(_text),
    variables=_sequence(_instance(Element, name=_text, component=_text, index=_sequence(_index))),
    details=_object,
    risk=_optional(_instance(RiskFigures, mean=_ESTIMATE, cvar=_ESTIMATE, var=_ESTIMATE)),
    constraints=_mapping(_CONSTRAINT),
    multipliers=_object,
    duals=_mapping(_number),
    reduced_costs=_mapping(_number),
    stages=_mapping(_ESTIMATE),
    parts=_mapping(_ESTIMATE),
    indicators=_mapping(_ESTIMATE),
    captions=_mapping(_instance(Caption, sets=_sequence(_text), doc=_text, units=_text)),
    policy=_object,
    fans=_sequence(_fan),
)
