"""One measurement in a process of its own: `measure(function, ...)` starts this file."""

import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support import ROOT, smps_folder

_STARTED, _ANSWER, _LOG = "started", "answer.json", "log"
_POLL = 0.25  # seconds; rare enough to take no time from the measurement
_TURNS, _LONG = 3, 45  # a turn of more seconds than this is taken once
_MEGABYTE = 1e6
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Clock:
    """Times a block of a measured function. The cap counts from the start of the latest block."""

    def __enter__(self):
        self._cpu_start = _cpu_seconds(psutil.Process())
        Path(_STARTED).write_text(str(self._cpu_start))
        self._resident = psutil.Process().memory_info().rss
        self._start = time.perf_counter()
        return self

    def __exit__(self, *error):
        self.seconds = time.perf_counter() - self._start
        self.cpu_seconds = _cpu_seconds(psutil.Process()) - self._cpu_start
        self.growth = (_peak() - self._resident) / _MEGABYTE


def measure(function, *arguments, cap=3600.0, cpu=False, **keywords):
    """The dict that the function returns, with `memory`, the peak of its largest process in MB.

    If the cap stops it, the dict has `stopped` and `seconds` instead. With `cpu`, the cap counts
    processor time. The cap may be a function, which is asked again and again.
    """
    cap_now = cap if callable(cap) else lambda: cap
    call = json.dumps([function.__module__, function.__name__, arguments, keywords])
    path = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
    places = {"PATH": path, "PYSCPB_SMPS_DIR": smps_folder().resolve()}
    places["PYTHONPATH"] = str(ROOT)
    with tempfile.TemporaryDirectory() as name, open(Path(name) / _LOG, "w") as log:
        folder = Path(name)
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, call],
            cwd=folder,
            env={**os.environ, **_ONE_THREAD, **places, "TMPDIR": name},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            memory = _watch(process, folder / _STARTED, cap_now, cpu)
            stopped = process.returncode is None
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if stopped:
            return {"stopped": True, "seconds": cap_now(), "memory": memory / _MEGABYTE}
        if process.returncode:
            raise RuntimeError(f"{call[:200]} failed:\n{(folder / _LOG).read_text()[-3000:]}")
        answer = json.loads((folder / _ANSWER).read_text())
    return {**answer, "memory": max(memory, answer["memory"]) / _MEGABYTE}


def in_turns(plan, *measurements):
    """The runs of each. Taking turns evens out the machine's changes of pace."""
    start, turns = time.perf_counter(), []
    for _ in range(plan.size(_TURNS, 1)):
        turns.append([measurement() for measurement in measurements])
        if len(turns) == 1 and time.perf_counter() - start > _LONG:
            break
    return list(zip(*turns, strict=True))


def _watch(process, started, cap, cpu):
    top, memory = psutil.Process(process.pid), 0

    def elapsed():
        if cpu:
            return _cpu_seconds(top) - float(started.read_text() or "inf")
        return time.time() - started.stat().st_mtime

    while not (started.exists() and elapsed() > cap()):
        with suppress(subprocess.TimeoutExpired):
            process.wait(_POLL)
            break
        with suppress(psutil.Error):
            memory = max(memory, *(p.memory_info().rss for p in [top, *top.children(True)]))
    return memory


def _cpu_seconds(process):
    """Return the processor time of a process and its children, such as the kernel's compiler."""
    total = 0.0
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(each.cpu_times()[:4])
    return total


def _peak():
    # getrusage would report the parent's peak, which a new program inherits.
    with suppress(OSError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return psutil.Process().memory_info().rss


def _answer(module, name, arguments, keywords):
    answer = getattr(importlib.import_module(module), name)(*arguments, **keywords)
    Path(_ANSWER).write_text(
        json.dumps({**answer, "memory": _peak()}, default=lambda a: a.tolist())
    )


if __name__ == "__main__":
    _answer(*json.loads(sys.argv[1]))
