"""Exporting the steps as one object file that needs neither Numba nor Python to run.

Steps hand a record to each other by its address, as C does with a struct. Numba would pass a named
tuple field by field, which doubles the time to compile. The steps read `record.field` either way.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, get_args, get_type_hints

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)

from pyscpb.solvers.compiled.fields import Codes, Floats, Integers, Places

_ELEMENTS = {Floats: numba.float64, Integers: numba.int64, Places: numba.int32, Codes: numba.int8}
_FROM_C_LIBRARY = ("llvm.", "memcpy", "memmove", "memset")


class Reference(numba.types.Type):
    """Numba's type for the address of a record's table of words."""

    def __init__(self, record: type, checked: bool) -> None:
        self.content = _type_of(record, CheckedPointer if checked else numba.types.CPointer)
        super().__init__(name=f"Reference({record.__name__}, {checked})")


class CheckedPointer(numba.types.CPointer):
    """The address of two words: an array's address and its length. A bad index ends the process.

    Numba's own bounds checks apply to arrays alone, and they let a negative index pass.
    """

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"checked {dtype}*"


def _type_of(annotation: Any, pointer: type) -> Any:
    """Numba's type for a field. An array becomes a bare pointer, and a record a named tuple."""
    if annotation is int:
        return numba.int64
    if annotation in _ELEMENTS:
        return pointer(_ELEMENTS[annotation])
    fields = [_type_of(each, pointer) for each in get_type_hints(annotation).values()]
    return numba.types.BaseTuple.from_types(fields, annotation)


register_model(Reference)(models.OpaqueModel)
register_model(CheckedPointer)(models.PointerModel)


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


@lower_builtin(operator.getitem, CheckedPointer, numba.types.Integer)
def _checked_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_checked_address(context, builder, signature, arguments))


@lower_builtin(operator.setitem, CheckedPointer, numba.types.Integer, numba.types.Any)
def _checked_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _checked_address(context, builder, signature, arguments))


def _checked_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    word = ir.IntType(64)
    index = context.cast(builder, arguments[1], signature.args[1], numba.int64)
    words = builder.bitcast(arguments[0], word.as_pointer())
    address, length = (builder.load(builder.gep(words, [word(k)])) for k in (0, 1))
    with builder.if_then(builder.icmp_unsigned(">=", index, length), likely=False):
        nothing = ir.FunctionType(ir.VoidType(), [])
        builder.call(builder.module.declare_intrinsic("llvm.trap", fnty=nothing), [])
    return builder.gep(builder.inttoptr(address, arguments[0].type), [index])


def object_file(
    run: Callable[..., int], machine: llvm.TargetMachine, entry: str, checked: bool
) -> bytes:
    """Compile `run` as the C function named `entry`. If `checked`, it checks every index.

    It takes two integers, and then sequences of records.
    """
    records = [record for hint in get_type_hints(run).values() for record in get_args(hint)]
    pointers = (numba.types.CPointer(Reference(record, checked)) for record in records)
    signature = numba.int64(numba.int64, numba.int64, *pointers)
    function = numba.cfunc(signature, error_model="numpy", _nrt=False)(run)
    module = llvm.parse_assembly(function.inspect_llvm())
    # Once all else is private, the optimiser sees that no step raises, and drops Numba's handlers.
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == function.native_name:
            symbol.name = entry
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith(_FROM_C_LIBRARY):
            raise RuntimeError(f"the compiled code depends on {symbol.name}")
    return bytes(machine.emit_object(module))
