"""The time of a first script after a fresh install, and that of compiling the kernel."""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from statistics import median
from unittest import mock

from tests.benchmarks import ours
from tests.benchmarks.measuring import measure
from tests.benchmarks.tables import figure
from tests.support import ROOT

_SCRIPTS = 9


def rows(plan):
    if plan.among(["newsvendor"]):
        yield "first use", partial(_first_script, plan)
    if not plan.only:
        yield "first use", partial(_kernel, "compiling the kernel, once")
        yield "first use", partial(_kernel, "loading the kernel, once in each process")


def _first_script(plan):
    """Time the whole process, with the bytecode of an install and no kernel in any cache."""
    subprocess.check_call([sys.executable, "-m", "compileall", "-q", ROOT / "pyscpb"])

    def run():
        with tempfile.TemporaryDirectory() as empty:
            settings = {"PYTHONPATH": str(ROOT), **_caches_in(empty)}
            script = "import models.newsvendor as m; m.build().solve(progress=False)"
            start = time.perf_counter()
            subprocess.check_call(
                [sys.executable, "-c", script], cwd=empty, env=os.environ | settings
            )
            return time.perf_counter() - start

    seconds = median(run() for _ in range(plan.size(_SCRIPTS, 1)))
    return ["a newsvendor script, from start to exit", figure(seconds)]


@cache
def _empty_cache():
    return tempfile.TemporaryDirectory()


def _kernel(label):
    """The first call finds the cache empty, and the second finds the kernel in it."""
    with mock.patch.dict(os.environ, _caches_in(_empty_cache().name)):
        return [label, figure(measure(ours.kernel_loading)["seconds"])]


def _caches_in(folder):
    return dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), folder)
