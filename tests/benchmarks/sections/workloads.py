"""Planning models of real size: the time to a certified plan, and the plans at equal time."""

from functools import cache, partial

import numpy as np

from tests.benchmarks.instances import WORKLOADS, problem, program
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.peers.anytime import on_both_cores
from tests.benchmarks.tables import figure, percent

_LIMITS = (10, 30, 120)
_GAPS = {"depot design": 0.01, "portfolio CVaR": 0.01}
_UNLIMITED = {"30 units": {"time_limit": 180}}
_CHOOSING, _JUDGING = 3001, 3002  # seeds that no run uses
_CHOSEN_ON, _JUDGED_ON = 1024, 16_384  # scenarios


def rows(plan):
    for name in plan.among(WORKLOADS):
        yield "workloads", partial(_certified, name, plan)
    for name in plan.among(WORKLOADS):
        for limit in plan.size(_LIMITS, [8]):
            yield "time limits", partial(_limited, name, limit, plan)


def solve(name, **settings):
    model = program(name)
    with Clock() as clock:
        result = model.solve(
            risk=WORKLOADS[name].risk, progress=False, cross_validate=False, **settings
        )
    return {
        "seconds": clock.seconds,
        "status": result.status,
        "gap": result.gap,
        "decision": result.decision,
        "objective": _shown(result.objective),
    }


def _certified(name, plan):
    settings = {
        "gap": _GAPS.get(name, 1e-3),
        **plan.size(_UNLIMITED.get(name, {}), {"time_limit": 5}),
    }
    run = measure(solve, name, **settings)
    call = ", ".join(f"{key}={value:g}" for key, value in settings.items())
    return [name, f"`{call}`", *_outcome(run), run["objective"], _true(name, run["decision"])]


def _limited(name, limit, plan):
    run = measure(solve, name, time_limit=limit)
    cells = [f"{name}, {limit} s", *_outcome(run), _true(name, run["decision"])]
    cells.append(_peer("extensive", name, limit, run["decision"], plan))
    return [
        *cells,
        _peer("hedging", name, limit, run["decision"], plan) if name == "10 units" else "",
    ]


def _shown(estimate):
    return str(estimate).split(" (")[0]


def _outcome(run):
    gap = "none" if run["gap"] is None else percent(run["gap"])
    return figure(run["seconds"]), f"`{run['status']}`", gap


@cache
def _program(name):
    return program(name)


def _judged(name):
    return {"samples": _JUDGED_ON, "seed": _JUDGING, "risk": WORKLOADS[name].risk}


def _true(name, decision):
    return _shown(_program(name).evaluate(decision, **_judged(name)))


@cache
def _plans(peer, name, plan):
    """One run serves all limits, since no peer's course depends on its limit."""
    return measure(on_both_cores, peer, name, plan.size(_LIMITS[-1], 8))["plans"]


def _peer(peer, name, limit, ours, plan):
    """Return how much worse than ours the best of the peer's plans is. Choosing it is free."""
    held = {each["slot"]: each for each in _plans(peer, name, plan) if each["seconds"] <= limit}
    if not held:
        return "no plan"
    model, sign, risk = _program(name), problem(name).sign, WORKLOADS[name].risk
    decisions = [problem(name).named(np.array(each["decision"])) for each in held.values()]
    costs = [
        sign * model.evaluate(each, _CHOSEN_ON, _CHOOSING, risk=risk).mean for each in decisions
    ]
    best = int(np.argmin(costs))
    difference = model.compare(decisions[best], ours, **_judged(name))
    scale = abs(model.evaluate(ours, _CHOSEN_ON, _CHOOSING, risk=risk).mean)
    excess = percent(sign * difference.mean / scale, (difference.high - difference.mean) / scale)
    return f"{excess} ({[*held.values()][best]['size']:,})"
