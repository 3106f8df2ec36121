"""A kernel's machine code: compiled once by Numba, kept in a file, and called as a C function.

Loading that file takes llvmlite alone, which starts ten times as fast as Numba and its own cache.
That cache would also miss a change to a step in another file than the outermost.
"""

from __future__ import annotations

import ctypes
import importlib
import importlib.util
import os
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import warn
from pyscpb.solvers.compiled import cache

Record = TypeVar("Record", bound=tuple[Any, ...])

_ENTRY = "pyscpb_kernel"
_SHARE_TO_WAIT = 0.5  # of the time that a limit leaves; then HiGHS works while Numba compiles
_POLL = 0.05  # seconds
_CAUSE_WIDTH = 300  # characters of an error in a warning; those of Numba run to pages
_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK") == "1"  # Numba's own switch, for tests

# Each is called with True when a run begins to wait for the compiler, and with False afterwards.
compile_listeners: list[Callable[[bool], None]] = []


class PointerTable(Generic[Record]):
    """Records as machine code reads them: a list of addresses, each of a record's words.

    It keeps the records' arrays alive.
    """

    def __init__(self, *records: Record) -> None:
        self.records = records
        self._lists: list[Array] = []
        self.address = self._store([self._store(self._words(record)) for record in records])

    def _words(self, record: tuple[Any, ...]) -> Iterator[int]:
        for field in record:
            if isinstance(field, np.ndarray):
                yield (
                    self._store([field.ctypes.data, len(field)]) if _CHECKED else field.ctypes.data
                )
            elif isinstance(field, tuple):
                yield from self._words(field)
            else:
                yield field

    def _store(self, words: Iterable[int]) -> int:
        stored = np.array(list(words), dtype=np.uint64)
        self._lists.append(stored)
        return int(stored.ctypes.data)


# Takes a task, and tables for the arguments of `steps.batch.run`.
Runner = Callable[[int, Sequence[PointerTable[Any]]], int]


class _Loader:
    """Finds or makes the machine code of a `kernel`, whose entry takes so many `tables`."""

    def __init__(self, kernel: str, tables: int) -> None:
        self._kernel, self._tables = kernel, tables
        self._lock = threading.Lock()
        self._settled = False
        self._runner: Runner | None = None
        self._path: Path | None = None  # where the compiler puts the code
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._compiler: subprocess.Popen[bytes] | None = None
        self._patience_ends = 0.0

    def runner(self, deadline: Deadline = NEVER) -> Runner | None:
        """Return the kernel, or None if it cannot run here or there is no time to wait for it."""
        if not self._settled:
            with self._lock:
                if not self._settled:
                    self._settle(deadline)
        return self._runner

    def _settle(self, deadline: Deadline) -> None:
        try:
            if (code := self._code(deadline)) is None:
                return
            self._runner = _linked(code, self._tables)
        except Exception as error:
            self._settled = True
            warn(_unavailable(self._kernel, error))
            return
        self._settled = True
        if self._scratch is not None:
            self._scratch.cleanup()
            warn(
                f"The {self._kernel} kernel cannot be stored, so every process compiles it anew. "
                "Set NUMBA_CACHE_DIR to a folder that can be written."
            )

    def _code(self, deadline: Deadline) -> bytes | None:
        """The object file, or None while another process is still compiling it."""
        if self._path is None:
            _check_support()
            name = cache.file_name(self._kernel, _platform())
            if (code := cache.find(name)) is not None:
                return code
            self._path = cache.writable_path(name) or self._scratch_folder() / name
            self._compiler = _start_compiler(self._kernel, self._path)
            self._patience_ends = time.monotonic() + _SHARE_TO_WAIT * deadline.remaining
        if self._out_of_patience(deadline):
            return None
        _tell_listeners(True)
        try:
            while self._is_compiling():
                if self._out_of_patience(deadline):
                    return None
                time.sleep(_POLL)
            # If the compiler has left no file, compiling here either succeeds or shows why not.
            return compile_to(self._kernel, self._path)
        finally:
            _tell_listeners(False)

    def _scratch_folder(self) -> Path:
        self._scratch = tempfile.TemporaryDirectory(prefix="pyscpb-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    def _is_compiling(self) -> bool:
        return self._compiler is not None and self._compiler.poll() is None

    def _out_of_patience(self, deadline: Deadline) -> bool:
        if deadline.remaining == float("inf") or not self._is_compiling():
            return False
        return time.monotonic() >= self._patience_ends or not deadline.remaining


runner = _Loader("simplex", 5).runner
interior_runner = _Loader("interior", 2).runner


def compile_to(kernel: str, path: Path) -> bytes:
    """Return the code in this file. Of all processes that find none there, one compiles it."""
    with cache.locked(path):
        if (code := cache.read(path)) is None:
            code = _compile(kernel)
            cache.write(path, code)
    return code


def _compile(kernel: str) -> bytes:
    from pyscpb.solvers.compiled.export import object_file

    run = importlib.import_module(f"pyscpb.solvers.{kernel}.steps.batch").run
    return object_file(run, _target_machine(), _ENTRY, _CHECKED)


def _check_support() -> None:
    """Raise if the kernel cannot run here. Without executable memory, calling it would crash."""
    import llvmlite.binding as llvm

    llvm.check_jit_execution()
    if importlib.util.find_spec("numba") is None:
        raise ModuleNotFoundError("No module named 'numba'")


def _unavailable(kernel: str, error: Exception) -> str:
    """The warning that the kernel cannot be used, with its cause and cure."""
    cause = textwrap.shorten(f"{type(error).__name__}: {error}", _CAUSE_WIDTH).rstrip(".")
    if isinstance(error, PermissionError):
        cure = "Ask the system's administrator to let Python run compiled code from memory."
    else:
        cure = "Check the installation: pip install --upgrade numba llvmlite."
    return (
        f"The {kernel} kernel cannot be used ({cause}), so other solvers do its work, which can "
        f"take ten times as long. {cure}"
    )


def _start_compiler(kernel: str, path: Path) -> subprocess.Popen[bytes] | None:
    """A process of its own obeys no time limit and leaves this one free, so Ctrl-C is seen."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None  # Python is embedded in some other program
    call = f"m.compile_to({kernel!r}, pathlib.Path(sys.argv[1]))"
    script = f"import sys, pathlib, {__name__} as m; {call}"
    # The code is optimised once as a whole, so Numba need not optimise each step.
    settings = {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_DISABLE_JIT": "0"}
    environment = {**os.environ, **settings, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        command = [sys.executable, "-P", "-c", script, str(path)]
        return subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)
    return None


def _tell_listeners(compiling: bool) -> None:
    for listener in tuple(compile_listeners):
        listener(compiling)


def _processor() -> tuple[str, str]:
    """The name and the features to compile for: the host's, unless Numba's variables differ."""
    import llvmlite.binding as llvm

    try:
        name, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        name, features = "", ""
    name = os.environ.get("NUMBA_CPU_NAME", name)
    if os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic":
        name, features = "generic", ""
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _platform() -> str:
    import llvmlite.binding as llvm

    return repr((llvm.get_process_triple(), llvm.llvm_version_info, _processor(), _CHECKED))


def _target_machine() -> Any:
    """With the settings that Numba gives its own."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    relocation = {"x86": "static", "ppc": "pic", "pow": "pic"}.get(triple[:3], "default")
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(*_processor(), opt=2, reloc=relocation, jit=True)


def _linked(code: bytes, tables: int) -> Runner:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * tables)
    function = signature(engine.get_function_address(_ENTRY))  # ctypes releases the GIL
    engine.detach()  # never freed: a worker thread may be in the code when Python exits

    def run(task: int, tables: Sequence[PointerTable[Any]]) -> int:
        return int(function(task, len(tables[0].records), *[table.address for table in tables]))

    return run
