"""python -m tests.benchmarks [SECTION ...] [--only INSTANCE ...] [OPTION ...]"""

import argparse
import importlib
import signal
import sys
import time
import traceback

from tests.benchmarks import tables
from tests.benchmarks.instances import INSTANCES, MODELS, WORKLOADS, Plan
from tests.benchmarks.sections import histories, limits, long_stages, multistage, routes, scale
from tests.readers.smps.published import INTEGER_OPTIMA

SECTIONS = (
    "oracle",
    "evaluate",
    "scale",
    "expert",
    "peers",
    "workloads",
    "long_stages",
    "integer",
    "service",
    "multistage",
    "histories",
    "limits",
    "first_use",
    "routes",
    "quality",
    "ablation",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    names = sorted(
        {
            *INSTANCES,
            *MODELS,
            *WORKLOADS,
            *scale.MODELS,
            *multistage.NAMES,
            *histories.CASES,
            *limits.NAMES,
            *long_stages.NAMES,
            *(case.problem for case in routes.CASES.values()),
            "fast starts",
            "Brazil",
            *INTEGER_OPTIMA,
        }
    )
    parser.add_argument("--only", nargs="+", default=[], choices=names, metavar="INSTANCE")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; writes nothing")
    parser.add_argument("--cap", type=float, default=Plan.cap, help="seconds for a peer's run")
    parser.add_argument("--limits", nargs="+", type=float, default=Plan.limits, metavar="SECONDS")
    parser.add_argument("--pairs", action="store_true", help="in limits, two problems at a time")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")
    # A measurement has a process group of its own, which only unwinding ends.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    plan = Plan(tuple(given.only), given.quick, given.cap, tuple(given.limits), given.pairs)
    return int(sum(_run(section, plan) for section in given.sections or SECTIONS) > 0)


def _run(section, plan):
    """Returns how many rows failed. One that does costs no other row."""
    module = importlib.import_module(f"tests.benchmarks.sections.{section}")
    start, shown, failures = time.perf_counter(), None, 0
    for table, measure_row in module.rows(plan):
        if table != shown:
            print(f"\n{table}\n{tables.line(tables.header(shown := table))}", flush=True)
        try:
            cells = measure_row()
        except Exception:
            traceback.print_exc()
            failures += 1
            continue
        print(tables.line(cells), flush=True)
        if not plan.quick:
            tables.write(table, cells, last=cells[0] == "geometric mean")
    print(f"{section} took {time.perf_counter() - start:.0f} s", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
