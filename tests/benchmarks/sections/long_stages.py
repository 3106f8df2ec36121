"""Capacity expansion against weather years, beside general solvers on its extensive form."""

import runpy
from functools import cache, partial
from importlib.util import find_spec

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

import pyscpb
from tests.benchmarks import ours
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.peers.extensive import extensive_form, loaded
from tests.benchmarks.tables import figure, percent, read
from tests.support import smps_folder, workloads_folder

# The sizes of the model, and the keywords of its solve.
BESIDE_PEERS = {
    "168 × 10": ({"hours": 168}, {}),
    "672 × 10": ({"hours": 672}, {}),
    "8,760 × 10": ({"hours": 8760}, {}),
}
ALONE = {
    "876 × 10": ({"hours": 876}, {}),
    "876 × 10, one core": ({"hours": 876}, {"workers": 1}),
    "876 × 100": ({"hours": 876, "years": 100}, {}),
    "8,760 × 10, 1%": ({"hours": 8760}, {"gap": 0.01}),
    "8,760 × 10, 60 s": ({"hours": 8760}, {"time_limit": 60}),
    "168 × 10 × gas price, 0.5%": ({"hours": 168, "random_gas": True}, {"gap": 0.005}),
    "168 × 10 × gas price, 0.5%, no cap": (
        {"hours": 168, "random_gas": True, "co2_cap": None},
        {"gap": 0.005},
    ),
    "saphir-50, maximised": (None, {}),
}
NAMES = (*BESIDE_PEERS, *ALONE)
_PEERS = ("simplex", "ipm", "hipo", "clarabel")
_PATIENCE, _LONGEST = 20, 35 * 60  # times our seconds, and seconds, after which a peer is stopped
_LONG = 1000  # hours, past which only the fastest peer is run
_GAP, _CORES = 1e-3, 2


def rows(plan):
    for name in plan.among(plan.size(list(BESIDE_PEERS), ["168 × 10"])):
        yield "long stages", partial(_beside_peers, name, plan)
    for name in plan.among(plan.size(list(ALONE), [])):
        yield "long stages alone", partial(_alone, name)


def _alone(name):
    run = _ours(name)
    gap = "none" if run["gap"] is None else percent(run["gap"])
    return [name, figure(run["seconds"]), f"{run['memory']:,.0f}", f"{run['objective']:,.2f}", gap]


def _beside_peers(name, plan):
    sizes, keywords = BESIDE_PEERS[name]
    cap, cells = min(_PATIENCE * _ours(name)["seconds"], _LONGEST, plan.cap), _alone(name)
    for peer in _PEERS:
        if sizes["hours"] > _LONG and peer != _fastest_peer():
            cells.append("")
            continue
        if peer == "hipo" and not find_spec("highspy_extras"):
            cells.append("not installed")
            continue
        run = measure(solve_by_peer, sizes, peer, keywords.get("gap", _GAP), cap=cap)
        if (
            not run.get("stopped")
            and not abs(run["objective"] / _ours(name)["objective"] - 1) < 0.02
        ):
            cells.append(f"failed after {figure(run['seconds'])}")
        else:
            cells.append(figure(run["seconds"], at_least=run.get("stopped", False)))
    return cells


def _fastest_peer():
    """Return the peer that took least time on four weeks, by the page's table."""
    [row] = [each for each in read("long stages") if each[0] == "672 × 10"]
    seconds = [float(cell.replace(",", "")) if cell[0].isdigit() else np.inf for cell in row[5:]]
    return _PEERS[int(np.argmin(seconds))]


@cache
def _ours(name):
    return measure(solve, *(BESIDE_PEERS | ALONE)[name])


def _program(sizes):
    if sizes is None:
        return pyscpb.read_smps(smps_folder() / "large" / "saphir-50", maximize=True)
    build = runpy.run_path(workloads_folder() / "capacity_expansion.py")["build"]
    return build(**{"random_gas": False, "co2_cap": 10} | sizes)[1]


def solve(sizes, keywords):
    program = _program(sizes)
    ours.load_kernel()
    with Clock() as clock:
        result = program.solve(progress=False, cross_validate=False, **{"gap": _GAP} | keywords)
    return {"seconds": clock.seconds, "gap": result.gap, "objective": result.objective.mean}


def solve_by_peer(sizes, peer, gap):
    """The peer gets its form ready built, and an interior-point method may stop at the gap."""
    form = _capped_form(_program(sizes)._compile())
    if peer == "clarabel":
        return _by_clarabel(form, gap)
    options = {"solver": peer, "threads": _CORES, "run_crossover": "off"}
    highs = loaded(form, options | {"ipm_optimality_tolerance": gap})
    with Clock() as clock:
        highs.run()
    is_solved = highs.getModelStatus() != highspy.HighsModelStatus.kSolveError
    return {"seconds": clock.seconds, "objective": highs.getObjectiveValue() if is_solved else 0.0}


def _capped_form(problem):
    """Return the extensive form, with the cap's rows replaced by their mean."""
    scenarios, [cap] = problem.all_scenarios(), problem.requirements
    form = extensive_form(problem, scenarios.features, scenarios.weights)
    caps = problem.first.rows + cap.rows[0] + problem.second.rows * np.arange(len(scenarios))
    matrix, others = form.matrix.tocsr(), np.setdiff1d(np.arange(len(form.row_upper)), caps)
    mean = sp.csr_array(scenarios.weights[None]) @ matrix[caps]
    return form._replace(
        matrix=sp.vstack([matrix[others], mean], format="csc"),
        row_lower=np.append(form.row_lower[others], -np.inf),
        row_upper=np.append(form.row_upper[others], form.row_upper[caps[0]]),
    )


def _by_clarabel(form, gap):
    rows = sp.vstack([form.matrix, sp.eye_array(len(form.cost))], format="csr")
    lower, upper = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    matrix = sp.csc_matrix(sp.vstack([rows[equal], rows[below], -rows[above]]))
    sides = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, _CORES, 2000
    settings.tol_gap_rel, settings.tol_feas = gap, 1e-7
    with Clock() as clock:
        empty = sp.csc_matrix((len(form.cost),) * 2)
        found = clarabel.DefaultSolver(empty, form.cost, matrix, sides, cones, settings).solve()
    return {"seconds": clock.seconds, "objective": form.constant + found.obj_val}
