"""The same numbers wherever the work runs."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import pyscpb
from pyscpb.api.cli import main
from pyscpb.core.deadline import NEVER
from pyscpb.runtime.workers import Workers
from tests.programs import depots, newsvendor, numbers

SETTINGS = {"gap": 0.1, "max_samples": 4000}
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def outcome(program, **where):
    result = program.solve(**SETTINGS, **where)
    return numbers(result), program.evaluate(result, 16_384, **where)


@pytest.fixture(scope="module")
def alone():
    return outcome(depots(), workers=1)


def wide():
    """Its scenarios are solved one by one, from bases that travel with them."""
    return depots(60)


@pytest.fixture(scope="module")
def wide_alone():
    return outcome(wide(), workers=1)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_threads(alone, wide_alone):
    assert outcome(wide(), workers=2) == wide_alone
    assert outcome(depots(), workers=2) == alone
    with ThreadPoolExecutor(3) as executor:
        assert numbers(depots().solve(**SETTINGS, executor=executor)) == alone[0]


@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_a_pool_of_processes_gets_the_problem_about_once_each(alone, wide_alone, start):
    sent = []

    class Counting(ProcessPoolExecutor):
        def submit(self, function, token, content, call):
            sent.append(content is not None)
            return super().submit(function, token, content, call)

    with Counting(2, multiprocessing.get_context(start)) as executor:
        assert outcome(depots(), executor=executor) == alone
        assert sum(sent) <= 10
        sent.clear()
        assert outcome(wide(), executor=executor) == wide_alone
    assert sum(sent) <= 10 and len(sent) > 20  # two calls with two processes make 4 the least


def test_a_cluster(wide_alone, client):
    assert outcome(wide(), executor=client) == wide_alone


def test_a_cluster_by_its_address_on_the_command_line(alone, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("ring.py").write_text("from tests.programs import depots as build")
    line = "solve ring.py --gap 0.1 --max-samples 4000 --output a.json --scheduler"
    assert main([*line.split(), client.scheduler.address]) == 0
    assert numbers(pyscpb.load_result("a.json")) == alone[0]


def fatal_sampler(folder):
    """The sampler of `depots`. It notes the processes that call it, and kills the first."""
    home, scales = os.getpid(), np.linspace(2, 3, 40)

    def sampler(rng, size):
        if os.getpid() != home:
            (folder / f"{os.getpid()}.worker").touch()
            try:
                (folder / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return rng.gamma(4, scales, (size, 40))

    return sampler


def test_killing_a_worker_of_a_cluster_changes_nothing(alone, client, tmp_path):
    program = depots(sampler=fatal_sampler(tmp_path))
    assert outcome(program, executor=client) == alone
    assert (tmp_path / "killed").exists() and len(list(tmp_path.glob("*.worker"))) >= 2


def meet(problem, deadline, folder, count):
    """Note this worker, and wait until so many have been seen. Return whether they were."""
    (folder / get_worker().id).touch()
    for _ in range(6000):
        if len(list(folder.iterdir())) >= count:
            return True
        time.sleep(0.01)
    return False


@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
@pytest.mark.parametrize(("at_first", "processes"), [(0, False), (1, True)])
def test_workers_that_join_during_a_map_get_tasks(tmp_path, at_first, processes):
    problem, count = newsvendor().program._compile(), 3
    with (
        LocalCluster(
            n_workers=at_first,
            processes=processes,  # a new process does not have the problem yet
            protocol="tcp://",
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        Workers(None, client, True) as workers,
    ):

        def arguments():
            cluster.scale(count)  # the map has begun
            yield from [(tmp_path, count)] * 12

        assert all(workers.map(meet, problem, NEVER, arguments()))


def test_a_broken_pool_gives_an_error_with_the_decision(tmp_path):
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(2, context) as executor, pytest.raises(pyscpb.Error) as caught:
        depots(sampler=fatal_sampler(tmp_path)).solve(**SETTINGS, executor=executor)
    assert "executor" in str(caught.value) and len(caught.value.decision) == 40


def test_an_executor_that_was_shut_down():
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(pyscpb.Error, match="executor"):
        newsvendor().program.solve(executor=executor)


def test_an_executor_that_never_answers_cannot_outlast_the_time_limit():
    class Silent(Executor):
        def submit(self, *call):
            return Future()

    assert newsvendor().program.solve(executor=Silent(), time_limit=0.1).status == "time_limit"


def test_a_sampler_that_cannot_travel():
    lock = threading.Lock()
    program = newsvendor(lambda rng, size: lock and rng.random(size)).program
    with ProcessPoolExecutor(1) as executor, pytest.raises(pyscpb.ModelError, match="sampler"):
        program.solve(executor=executor)
