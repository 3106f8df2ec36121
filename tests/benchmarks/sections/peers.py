"""From the model in hand to a certified decision, against mpi-sppy."""

from functools import cache, partial
from statistics import geometric_mean

from tests.benchmarks import judging, known, ours, tables
from tests.benchmarks.instances import INSTANCES
from tests.benchmarks.measuring import measure
from tests.benchmarks.peers import sizing
from tests.benchmarks.tables import figure, percent

_PATIENCE = 100  # times our time
_CHEAP = 60  # seconds; such a run is never stopped, and is tried with both interfaces
_SEARCH_SECONDS = 90
_MEAN = "geometric mean"


def rows(plan):
    for name in plan.among(INSTANCES):
        yield "peers", partial(_row, name, name, INSTANCES[name].gap, plan)
    if plan.among(["ssn"]) and not plan.quick:  # the peer keeps the smaller samples of 3%
        yield "peers", partial(_row, "ssn, tighter", "ssn", 0.01, plan)
    if not plan.quick:
        yield "peers", _mean


def run_peer(name, **sizes):
    # Importing mpi-sppy writes a log file into the working folder.
    from tests.benchmarks.peers.mpi_sppy import certified_decision

    return certified_decision(name, **sizes)


def _row(label, name, target, plan):
    runs, instance = ours.timed(name, plan, gap=target), INSTANCES[name]
    seconds = ours.middle(runs, "seconds")
    search = partial(sizing.search, name, plan.size(_SEARCH_SECONDS, 0))
    found = known.remembered("mpi-sppy", name, search, plan)
    sizes = {key: found[key] for key in ("candidate", "batch", "algorithm")}
    peer = _faster(name, min(max(_PATIENCE * seconds, _CHEAP), plan.cap), **sizes)
    short, outcome, excess = True, "stopped", ""
    if "stopped" not in peer:
        gap = peer["absolute_gap"] / instance.optimum
        short, outcome = gap > target, percent(gap)
        decisions = [run["decision"] for run in runs]
        excess = percent(*judging.excess(name, peer["decision"], decisions, plan))
    return [
        *(label, f"{100 * target:g}%", figure(seconds), ours.reached(runs)),
        *(figure(peer["seconds"], short), figure(peer["seconds"] / seconds, short)),
        *(f"{sizes['candidate']:,} / {sizes['batch']:,}, {sizes['algorithm']}", outcome, excess),
        f"{figure(ours.middle(runs, 'memory'))} / {figure(peer['memory'])}",
    ]


@cache
def _faster(name, cap, **sizes):
    best = measure(run_peer, name, **sizes, interface="highs", cap=cap)
    if sizes["algorithm"] == "ipopt" or "stopped" in best or best["seconds"] > _CHEAP:
        return best
    other = measure(run_peer, name, **sizes, interface="appsi_highs", cap=best["seconds"])
    return min(best, other, key=lambda run: run["seconds"])


def _mean():
    header = tables.header("peers")
    place = header.index("ratio")
    ratios = [row[place] for row in tables.read("peers") if row[0] in INSTANCES]
    mean = geometric_mean(float(ratio.lstrip("> ").replace(",", "")) for ratio in ratios)
    cells = [_MEAN, *[""] * (len(header) - 1)]
    cells[place] = figure(mean, at_least=any(">" in ratio for ratio in ratios))
    return cells
