"""Checking the fields of a stored result against the types that `Record` declares."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import AfterValidator, BeforeValidator, Field, Strict, TypeAdapter, ValidationError

from pyscpb.core.stage.labels import Element
from pyscpb.core.stage.requirements import Kind
from pyscpb.results.record import FAN_LEVELS, ConstraintLevel, Estimate, Fan, Record
from pyscpb.results.tagging import stored_fields

_Finite = Annotated[float, Strict(), Field(allow_inf_nan=False)]


def checked_record(data: dict[str, Any]) -> Record:
    """Return the record that the data holds, or raise a ValueError that names a faulty field.

    Keys that are not known are passed over, so that a version may gain fields.
    """
    try:
        return _RECORD.validate_python(data)
    except ValidationError as error:
        fault = error.errors(include_url=False)[0]
        place = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            raise ValueError(f"{place} is missing") from None
        cause = fault["msg"].removeprefix("Input ").removeprefix("Value error, ")
        if fault["type"] in ("tuple_type", "dataclass_type"):  # JSON has other words for these
            cause = f"should be {'a list' if fault['type'] == 'tuple_type' else 'an object'}"
        raise ValueError(f"{place} {cause}, but is {fault['input']!r:.40}") from None


def _stored(declared: Any) -> Any:
    """Return a type as a file must hold it.

    Left to itself, pydantic would read true as the number 1, and would give a field that is
    missing its default, which could turn a profit into a cost.
    """
    if declared in (int, float, str):
        return Annotated[declared, Strict()]
    if isinstance(declared, type) and dataclasses.is_dataclass(declared):
        types = get_type_hints(declared) | _NARROWER.get(declared, {})
        required = dataclasses.make_dataclass(
            declared.__name__, [(name, _stored(types[name])) for name in stored_fields(declared)]
        )
        return Annotated[required, AfterValidator(lambda found: declared(**vars(found)))]
    origin: Any = Union if get_origin(declared) is UnionType else get_origin(declared)
    if origin in (tuple, dict, Union, Annotated):
        return origin[tuple(map(_stored, get_args(declared)))]
    return declared


def _index_part(data: Any) -> Hashable:
    if isinstance(data, dict):
        raise ValueError("should be text, a number, a date or a list")
    return tuple(map(_index_part, data)) if isinstance(data, list) else data


def _whole_fan(fan: Fan) -> Fan:
    if [len(row) for row in fan.quantiles] != [len(FAN_LEVELS)] * len(fan.periods):
        raise ValueError(f"should have {len(FAN_LEVELS)} quantiles for each period")
    return fan


@dataclasses.dataclass
class _Risk:
    level: _Finite
    weight: _Finite
    mean_weight: _Finite = 1.0


@dataclasses.dataclass
class _NamedRisk:
    measure: str
    parameters: dict[str, _Finite]


def _with_readable_risk(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings are free in form, but for the risk, which a summary puts in words."""
    if risk := settings.get("risk"):
        (_NAMED_RISK if _is_named(risk) else _RISK).validate_python({"risk": risk})
    if (nested := settings.get("nested_risk")) and (
        _is_named(nested) or not isinstance(nested, dict)
    ):
        _NAMED_RISK.validate_python({"nested_risk": nested})
    return settings


def _is_named(risk: Any) -> bool:
    return isinstance(risk, dict) and "measure" in risk


# The fields of which a file must keep more than their declared types say.
_NARROWER: dict[type, dict[str, Any]] = {
    Estimate: {"confidence": _Finite},
    ConstraintLevel: {"kind": Kind, "sense": Literal["<=", ">=", "=="], "level": _Finite | None},
    Element: {"index": tuple[Annotated[Any, BeforeValidator(_index_part)], ...]},
    Record: {
        "seconds": _Finite,
        "settings": Annotated[dict[str, Any], AfterValidator(_with_readable_risk)],
        "fans": tuple[Annotated[Fan, AfterValidator(_whole_fan)], ...],
    },
}
_RISK, _NAMED_RISK = TypeAdapter(dict[str, _Risk]), TypeAdapter(dict[str, _NamedRisk])
_RECORD: TypeAdapter[Record] = TypeAdapter(_stored(Record))
