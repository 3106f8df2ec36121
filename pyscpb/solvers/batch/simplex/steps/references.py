"""A record that steps hand to each other by its address, as C does with a struct.

Numba would pass a named tuple field by field. With a hundred fields that doubles the time to
compile. The steps read `record.field` either way.
"""

from __future__ import annotations

from typing import Any, get_type_hints

import numba
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from pyscpb.solvers.batch.simplex.records import Codes, Floats, Integers

_ELEMENTS = {Floats: numba.float64, Integers: numba.int64, Codes: numba.int8}


class Reference(numba.types.Type):
    """Numba's type for the address of a record's table of words."""

    def __init__(self, record: type) -> None:
        self.content = _type_of(record)
        super().__init__(name=f"Reference({record.__name__})")


def _type_of(annotation: Any) -> Any:
    """Numba's type for a field. An array becomes a bare pointer, and a record a named tuple."""
    if annotation is int:
        return numba.int64
    if annotation in _ELEMENTS:
        return numba.types.CPointer(_ELEMENTS[annotation])
    fields = [_type_of(each) for each in get_type_hints(annotation).values()]
    return numba.types.BaseTuple.from_types(fields, annotation)


register_model(Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        content = reference.content
        return content[content.fields.index(name)] if name in content.fields else None


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    table = builder.bitcast(address, context.get_value_type(reference.content).as_pointer())
    path = [context.get_constant(numba.int32, k) for k in (0, reference.content.fields.index(name))]
    field = builder.load(builder.gep(table, path, inbounds=True))
    # No step writes to a table, so a loop need not read the field again after each store.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
