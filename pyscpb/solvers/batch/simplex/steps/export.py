"""The steps as one object file that needs neither Numba nor Python to run."""

from __future__ import annotations

import llvmlite.binding as llvm
import numba

from pyscpb.solvers.batch.simplex import records
from pyscpb.solvers.batch.simplex.steps.batch import run
from pyscpb.solvers.batch.simplex.steps.references import Reference

_ARGUMENTS = (records.Block, records.Start, records.Dependence, records.Work, records.Scenarios)
_FROM_C_LIBRARY = ("llvm.", "memcpy", "memmove", "memset")


def object_file(machine: llvm.TargetMachine, entry: str, checked: bool) -> bytes:
    """Compile `run` as the C function named `entry`. If `checked`, it checks every index."""
    pointers = (numba.types.CPointer(Reference(record, checked)) for record in _ARGUMENTS)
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
