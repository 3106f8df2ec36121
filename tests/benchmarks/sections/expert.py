"""The time to the decision alone, against an extensive form passed straight to highspy."""

from functools import partial

from tests.benchmarks import judging, ours
from tests.benchmarks.instances import INSTANCES, problem
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.peers import extensive
from tests.benchmarks.tables import figure, percent

_PATIENCE, _LEAST_SECONDS = 5, 20  # the cap: times our time, but no less than this
_AS_GOOD = 0.1  # of the target gap


def rows(plan):
    for name in plan.among(INSTANCES):
        yield "expert", partial(_row, name, plan)


def script(name, size, algorithm, seconds):
    model = problem(name)
    with Clock() as clock:
        found = extensive.solve(model, extensive.sample(model, size), algorithm, seconds=seconds)
    return {"seconds": clock.seconds, "decision": found and found[1], "algorithm": algorithm}


def _row(name, plan):
    runs = ours.timed(name, plan)
    seconds, decisions = ours.middle(runs, "to_decision"), [run["decision"] for run in runs]
    cap = min(max(_PATIENCE * seconds, _LEAST_SECONDS), plan.cap)
    size, order = (
        1,
        list(extensive.ALGORITHMS if problem(name).second.kind == "linear" else ["PIQP"]),
    )
    while True:
        best = _faster(name, size, order, cap)
        if best is None:
            peer = [figure(cap, True), figure(cap / seconds, True), f"{size:,}, stopped", ""]
            return [name, figure(seconds), *peer]
        excess, margin = judging.excess(name, best["decision"], decisions, plan)
        if excess <= max(margin, _AS_GOOD * INSTANCES[name].gap) or plan.quick:
            times = figure(seconds), figure(best["seconds"]), figure(best["seconds"] / seconds)
            return [name, *times, f"{size:,}, {best['algorithm']}", percent(excess, margin)]
        order.sort(key=lambda algorithm: algorithm != best["algorithm"])
        size *= 2


def _faster(name, size, order, cap):
    """Each algorithm gets as long as the best so far took."""
    best = None
    for algorithm in order:
        limit = cap if best is None else best["seconds"]
        run = measure(script, name, size, algorithm, limit, cap=limit + 1)
        if run.get("decision") and run["seconds"] < limit:
            best = run
    return best
