"""What cross-validation and `regularize` add to the time of a solve from a history."""

import runpy
from functools import partial

import pyscpb
from tests.benchmarks import ours
from tests.benchmarks.instances import Workload
from tests.benchmarks.measuring import Clock, measure
from tests.benchmarks.tables import figure
from tests.support import workloads_folder

CASES = {
    "wind bidding": Workload("wind_bidding", {}),
    "wind bidding, CVaR": Workload("wind_bidding", {}, pyscpb.CVaR(0.8, mean_weight=0)),
    "25 products": Workload("supply_chain", {"products": 25}),
    "portfolio history": Workload("portfolio", {"historical": True}),
    "portfolio history, CVaR": Workload("portfolio", {"historical": True}, pyscpb.CVaR(0.95, 1)),
}
_WAYS = {"cross_validate": False}, {}, {"regularize": "auto"}


def rows(plan):
    for name in plan.among(plan.size(list(CASES), ["wind bidding"])):
        yield "histories", partial(_row, name)


def _row(name):
    plain, usual, regularised = (measure(run, name, way) for way in _WAYS)
    assert plain["decision"] == usual["decision"]
    times = [each["seconds"] for each in (plain, usual, regularised)]
    figures = [times[0], times[1], times[1] / times[0], times[2]]
    return [name, f"{usual['rows'][0]:,}", str(usual["folds"]), *map(figure, figures)]


def run(name, way):
    workload = CASES[name]
    built = runpy.run_path(workloads_folder() / f"{workload.file}.py")["build"](**workload.sizes)
    program = built[1] if isinstance(built, tuple) else built
    ours.load_kernel()
    with Clock() as clock:
        result = program.solve(risk=workload.risk, progress=False, **way)
    return {"seconds": clock.seconds, "decision": result.decision, **result.details["sample"]}
