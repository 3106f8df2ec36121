"""Compiling, caching and loading the kernel."""

import os
import subprocess
import sys

import pytest

from pyscpb.common.deadline import Deadline
from pyscpb.errors import DataError
from pyscpb.solvers.batch.simplex import cache, machine_code
from tests.support import ROOT


def run(script, **environment):
    command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment)


@pytest.fixture
def code():
    assert machine_code.runner() is not None
    return cache.read(cache.file_name(machine_code._platform()))


@pytest.fixture
def folders(code, tmp_path, monkeypatch):
    """An empty cache, and a record of what the listeners hear."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path))
    return tmp_path


@pytest.fixture
def heard(monkeypatch):
    heard = []
    monkeypatch.setattr(machine_code, "compile_listeners", [heard.append])
    return heard


def test_no_index_leaves_its_array(tmp_path):
    """The last lines plant a bad index, to show that the checks are on."""
    script = """
from tests.solvers.kernel import differential, test_kernel as tests
print(sum(counts["proved"] for counts in differential.check_all(range(60)).values()))
tests.test_a_dense_basis_is_factorised_again_and_again()
tests.test_a_knapsack_is_solved_by_flipping_bounds_in_one_pivot()
tests.test_what_is_no_basis_gives_way_to_the_start()
tests.test_only_an_optimum_is_proved()
kernel = tests.kernel_for(tests.stage([1], [0], [9], [[1]], [1], [9]))
kernel._form.blocks.records[0].by_column.at[0] = -1
print("planted", flush=True)
kernel.solve(tests.NONE, tests.NONE)
print("unchecked")
"""
    done = run(script, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout.split()[1:] == ["planted"], done.stderr
    assert int(done.stdout.split()[0]) > 200 and done.returncode and not done.stderr
    assert len(list(tmp_path.glob("pyscpb/kernel-*"))) == 1


def test_loading_needs_no_numba(code):
    script = """
import sys
from pyscpb.solvers.batch.simplex import machine_code
machine_code.compile_listeners.append(print)
print(machine_code.runner() is not None, "numba" in sys.modules)
"""
    assert run(script).stdout.split() == ["True", "False"]


def test_a_damaged_file_is_compiled_again_and_the_listeners_hear(code, folders, heard, monkeypatch):
    name = cache.file_name(machine_code._platform())
    path = cache.writable_path(name)
    cache.write(path, code)
    path.write_bytes(path.read_bytes()[:-100])
    monkeypatch.setattr(machine_code, "_start_compiler", lambda path: cache.write(path, code))
    assert machine_code._Loader().runner() is not None
    assert heard == [True, False]
    assert cache.read(name) == code


@pytest.mark.parametrize("read_only", [["chosen"], ["chosen", "user"]])
def test_a_read_only_folder_gives_way_to_the_next(folders, read_only, monkeypatch):
    def check_writable(path):
        if path.parent.parent.name in read_only:
            raise DataError("read-only")

    monkeypatch.setattr(cache, "check_writable", check_writable)
    path = cache.writable_path("kernel")
    cache.write(path, b"code")
    assert path.is_relative_to(folders) and path.parent.parent.name not in read_only
    assert cache.read("kernel") == b"code"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_code_in_a_folder_that_others_can_write_is_not_read(folders):
    shared = folders / f"pyscpb-cache-{os.getuid()}"
    shared.mkdir(mode=0o700)
    cache.write(shared / "kernel", b"code")
    assert cache.read("kernel") == b"code"
    shared.chmod(0o777)
    assert cache.read("kernel") is None


def test_a_time_limit_does_not_wait_for_the_compiler(code, folders, monkeypatch):
    class Compiler:
        status = None

        def poll(self):
            return self.status

    compiler, loader = Compiler(), machine_code._Loader()
    monkeypatch.setattr(machine_code, "_start_compiler", lambda path: compiler)
    assert loader.runner(Deadline(0.1)) is None
    cache.write(cache.writable_path(cache.file_name(machine_code._platform())), code)
    compiler.status = 0
    assert loader.runner(Deadline(0.1)) is not None


def test_a_compiler_that_fails_is_a_warning(folders, monkeypatch):
    def fail(path):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(machine_code, "_start_compiler", lambda path: None)
    monkeypatch.setattr(machine_code, "compile_to", fail)
    with pytest.warns(UserWarning, match="no such instruction.*HiGHS does its work"):
        assert machine_code._Loader().runner() is None
