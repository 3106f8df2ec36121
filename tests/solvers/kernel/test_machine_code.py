"""Compiling, caching and loading the kernel."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import pytest

from pyscpb.core.deadline import Deadline
from pyscpb.solvers.compiled import cache, machine_code
from tests.support import ROOT


def run(script, **environment):
    command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment)


@pytest.fixture
def code():
    assert machine_code.runner() is not None
    return cache.find(cache.file_name("simplex", machine_code._platform()))


@pytest.fixture
def folders(code, tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


@pytest.fixture
def heard(monkeypatch):
    heard = []
    monkeypatch.setattr(machine_code, "compile_listeners", [heard.append])
    return heard


def test_no_index_leaves_its_array(tmp_path):
    """The last lines plant a bad index, to show that the checks are on.

    This is the one test that really compiles, so it also tries the code for a generic processor.
    """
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
    done = run(
        script, NUMBA_BOUNDSCHECK="1", NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)
    )
    assert done.stdout.split()[1:] == ["planted"], done.stderr
    assert int(done.stdout.split()[0]) > 200 and done.returncode and not done.stderr
    assert len(list(tmp_path.glob("pyscpb/simplex-*.bin"))) == 1


def test_loading_needs_no_numba(code):
    script = """
import sys
from pyscpb.solvers.compiled import machine_code
machine_code.compile_listeners.append(print)
print(machine_code.runner() is not None, "numba" in sys.modules)
"""
    assert run(script).stdout.split() == ["True", "False"]


def test_a_damaged_file_is_compiled_again_and_the_listeners_hear(code, folders, heard, monkeypatch):
    name = cache.file_name("simplex", machine_code._platform())
    path = cache.writable_path(name)
    cache.write(path, code)
    path.write_bytes(path.read_bytes()[:-100])
    monkeypatch.setattr(machine_code, "_start_compiler", lambda _, path: cache.write(path, code))
    assert machine_code._Loader("simplex", 5).runner() is not None
    assert heard == [True, False]
    assert cache.read(path) == code


def test_the_cache_is_the_users_and_never_the_package(folders, monkeypatch):
    assert cache.writable_path("kernel") == folders / "chosen" / "pyscpb" / "kernel"
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    (folder,) = cache.folders()
    assert folder.is_relative_to(folders / "user") and folder.name == "pyscpb"


def test_a_folder_that_cannot_be_written_gives_way_to_the_next(folders):
    (folders / "chosen").touch()
    path = cache.writable_path("kernel")
    cache.write(path, b"code")
    assert path.is_relative_to(folders / "user")
    assert cache.find("kernel") == b"code"


def test_without_any_cache_the_kernel_runs_and_leaves_no_file(code, folders, monkeypatch):
    (folders / "chosen").touch()
    (folders / "user").touch()
    monkeypatch.setattr(machine_code, "_start_compiler", lambda _, path: cache.write(path, code))
    with pytest.warns(UserWarning, match="cannot be stored.*NUMBA_CACHE_DIR"):
        assert machine_code._Loader("simplex", 5).runner() is not None
    assert sorted(path.name for path in folders.iterdir()) == ["chosen", "user"]


# Python runs this in each process, the compiler's own included. It replaces Numba's work by a copy.
STAND_IN = """
import os, pathlib, sys, time, types

def object_file(*arguments):
    here = pathlib.Path(__file__).parent
    (here / f"compiled by {os.getpid()}").touch()
    for _ in range(600):  # until every worker has found the cache empty
        if len(list(here.glob("waiting *"))) == 2:
            break
        time.sleep(0.1)
    time.sleep(1)
    return (here / "code").read_bytes()

export = types.ModuleType("pyscpb.solvers.compiled.export")
export.object_file = object_file
sys.modules[export.__name__] = export
"""
WORKER = """
import os, pathlib, sitecustomize
from concurrent.futures import ThreadPoolExecutor
from pyscpb.solvers.compiled import machine_code

mark = pathlib.Path(sitecustomize.__file__).with_name(f"waiting {os.getpid()}")
machine_code.compile_listeners.append(lambda _: mark.touch())
with ThreadPoolExecutor(3) as pool:
    print(all(pool.map(lambda _: machine_code.runner(), range(3))))
"""


def test_cold_processes_and_their_threads_compile_once(code, folders):
    (folders / "code").write_bytes(code)
    (folders / "sitecustomize.py").write_text(STAND_IN)
    with ThreadPoolExecutor(2) as pool:
        workers = list(pool.map(lambda _: run(WORKER, PYTHONPATH=str(folders)), range(2)))
    assert [(done.stdout, done.stderr) for done in workers] == [("True\n", "")] * 2
    assert len(list(folders.glob("waiting *"))) == 2
    assert len(list(folders.glob("compiled by *"))) == 1


def test_a_lock_that_is_never_released_only_delays(folders, monkeypatch):
    monkeypatch.setattr(machine_code, "_compile", lambda _: b"code")
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 0.05)
    path = cache.writable_path("kernel.bin")
    with cache.locked(path), ThreadPoolExecutor(1) as pool:
        assert pool.submit(machine_code.compile_to, "simplex", path).result() == b"code"


@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [
        ("generic", None, ("generic", "")),
        ("generic", "+sse2", ("generic", "+sse2")),
        ("nehalem", "", ("nehalem", "")),
        ("nehalem", None, ("nehalem", llvm.get_host_cpu_features().flatten())),
        (None, "-avx", (llvm.get_host_cpu_name(), "-avx")),
    ],
    ids=range(5),
)
def test_numbas_variables_choose_the_processor(name, features, expected, monkeypatch):
    usual = cache.file_name("simplex", machine_code._platform())
    for variable, value in {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}.items():
        if value is not None:
            monkeypatch.setenv(variable, value)
    monkeypatch.setattr(llvm.Target, "create_target_machine", lambda _, *given, **__: given)
    assert machine_code._target_machine() == expected
    assert cache.file_name("simplex", machine_code._platform()) != usual


def test_a_time_limit_does_not_wait_for_the_compiler(code, folders, monkeypatch):
    class Compiler:
        status = None

        def poll(self):
            return self.status

    compiler, loader = Compiler(), machine_code._Loader("simplex", 5)
    monkeypatch.setattr(machine_code, "_start_compiler", lambda _, path: compiler)
    assert loader.runner(Deadline(0.1)) is None
    cache.write(cache.writable_path(cache.file_name("simplex", machine_code._platform())), code)
    compiler.status = 0
    assert loader.runner(Deadline(0.1)) is not None


def test_a_compiler_that_fails_is_a_warning(folders, monkeypatch):
    def fail(kernel):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(machine_code, "_start_compiler", lambda _, path: None)
    monkeypatch.setattr(machine_code, "_compile", fail)
    with pytest.warns(UserWarning, match="no such instruction.*other solvers do its work"):
        assert machine_code._Loader("simplex", 5).runner() is None


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_a_package_that_fails_to_load_is_a_warning(package, folders, monkeypatch):
    (folders / f"{package}.py").write_text("raise ImportError('it needs another NumPy')")
    monkeypatch.syspath_prepend(folders)
    for name in list(sys.modules):
        if name.partition(".")[0] == package or ".simplex.steps." in name:
            monkeypatch.delitem(sys.modules, name)
    loader = machine_code._Loader("simplex", 5)
    with pytest.warns(UserWarning, match="another NumPy.*other solvers do its work") as heard:
        assert loader.runner() is None and loader.runner() is None
    assert len(heard) == 1


def test_highs_solves_where_executable_memory_is_denied(code):
    """Linux 6.3 lets a process give up the right that SELinux or systemd would take from it."""
    script = """
import ctypes, sys
import pyscpb
from tests.multistage.known import by_sddp, with_a_climate
PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0):
    sys.exit(77)
print(by_sddp(with_a_climate()).solve(gap=1e-6).objective.mean)
"""
    done = run(script)
    if done.returncode == 77:
        pytest.skip("this system cannot deny executable memory")
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(8072.9167)
    assert done.stderr.count("cannot allocate executable memory") == 1
    assert "other solvers do its work" in done.stderr and "administrator" in done.stderr
