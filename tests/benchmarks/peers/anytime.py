"""Peers that are stopped by the clock. Each notes every plan as it finds it, with the time."""

import itertools
import json
import multiprocessing
import time
from functools import partial
from pathlib import Path

import numpy as np

from pyscpb.reformulation.risk.averse import risk_averse
from tests.benchmarks.instances import WORKLOADS, problem
from tests.benchmarks.peers import extensive

_LARGEST_FORM = 10**8  # the next one would not fit in memory


def on_both_cores(peer, name, seconds):
    """Run the peer's two variants side by side, and return the `plans` of both.

    A plan has its `seconds`, its `decision`, its sample's `size`, and a `slot`: a later plan of the
    same slot replaces it.
    """
    model, variants = problem(name), _PEERS[peer]()
    start = time.perf_counter()

    def note(number, slot, size, decision):
        plan = {"seconds": time.perf_counter() - start, "slot": f"{number} {slot}", "size": size}
        decision = np.array(decision[: model.first.variables])
        decision[model.first.integers] = decision[model.first.integers].round()
        with Path(f"plans {number}").open("a") as file:
            file.write(json.dumps({**plan, "decision": decision.tolist()}) + "\n")

    processes = [
        multiprocessing.get_context("fork").Process(target=variant, args=(name, partial(note, k)))
        for k, variant in enumerate(variants)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(max(start + seconds - time.perf_counter(), 0))
        assert not process.exitcode, f"{peer} failed"
        process.kill()
    lines = [line for file in Path().glob("plans *") for line in file.read_text().split("\n")[:-1]]
    return {"plans": [json.loads(line) for line in lines]}


def _climb(first_size, algorithm, gap, name, note):
    """Solve extensive forms of fourfold sizes, each begun at the last one's integers."""
    model, risk = problem(name), WORKLOADS[name].risk
    model = model if risk is None else risk_averse(model, risk)
    integers, count, last = model.first.integers, model.sampler.scenario_count, None
    options = {"mip_rel_gap": gap} if len(integers) else {"solver": algorithm}
    for size in (first_size * 4**rung for rung in itertools.count()):
        whole = count is not None and size >= count
        scenarios = model.all_scenarios().features if whole else extensive.sample(model, size)
        size = len(scenarios)
        highs = extensive.loaded(extensive.extensive_form(model, scenarios), options, integers)
        highs.cbMipImprovingSolution.subscribe(
            lambda event, size=size: note("running", size, event.data_out.mip_solution)
        )
        if last is not None and len(integers):
            highs.setSolution(len(integers), integers.astype(np.int32), last[integers].round())
        highs.run()
        last = np.array(highs.getSolution().col_value)
        note("solved", size, last)
        if whole or 4 * size * (model.second.size + model.sampler.size) > _LARGEST_FORM:
            return


def _hedging():
    from tests.benchmarks.peers.mpi_sppy import progressive_hedging

    return [partial(progressive_hedging, size) for size in (4, 16)]


_PEERS = {
    "extensive": lambda: [partial(_climb, 4, "simplex", 5e-3), partial(_climb, 8, "ipm", 2e-3)],
    "hedging": _hedging,
}
