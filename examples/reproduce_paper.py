"""Regenerate the tables and the cycle-length plot of the SCPB paper, beside its own figures.

    python examples/reproduce_paper.py [--quick] [--plot cycle_lengths.png]

The paper's instances are random and unpublished, so objectives can agree in size only. Its
baseline E-SA is run in two ways: read off early in one run whose step is set for 100,000
iterations ("long"), and with the step set for the N at hand ("own N").
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import pyscpb
from examples.paper import cases, published
from examples.paper.cases import Case

LONG_RUN = 100_000
BASELINES = ("E-SA, long", "E-SA, own N")
RULES = {"SCPB1": pyscpb.SCPB(1), "SCPB2": pyscpb.SCPB(2)}


@dataclass(frozen=True)
class Effort:
    utility: dict[str, int]  # n, by the paper's name of the instance
    two_stage: dict[str, int]
    sample_sizes: tuple[int, ...]
    scenarios: int  # behind each objective of A and B; the paper has 10,000
    probes: int  # calls that estimate M
    sweep_sizes: tuple[int, ...]
    sweep_cycles: int
    wrong_samples: int
    bound_factors: tuple[float, ...]  # by which M is wrong
    diameter_factors: tuple[float, ...]


FULL = Effort(
    utility={"L1": 2000, "L2": 5000, "L3": 100_000},
    two_stage={"A1": 50, "A2": 100, "B1": 50, "B2": 100},
    sample_sizes=published.SAMPLE_SIZES,
    scenarios=2000,
    probes=10_000,
    sweep_sizes=(500, 2000),  # two of the paper's four, since each takes 400,000 samples
    sweep_cycles=1000,
    wrong_samples=2000,
    bound_factors=(1, 10, 0.1),
    diameter_factors=(1, 5),
)
QUICK = Effort(
    utility={"L1": 2000},
    two_stage={"A1": 50, "B1": 50},
    sample_sizes=(100,),
    scenarios=100,
    probes=100,
    sweep_sizes=(500,),
    sweep_cycles=20,
    wrong_samples=100,
    bound_factors=(10,),
    diameter_factors=(5,),
)


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def beside(ours: Iterable[float], papers: Sequence[float] | None, form: str) -> list[str]:
    """Cells with the paper's figure, where it has one, in brackets."""
    if papers is None:
        return [f"{value:{form}}" for value in ours]
    return [f"{a:{form}} ({b:{form}})" for a, b in zip(ours, papers, strict=False)]


def scpb(case: Case, name: str) -> pyscpb.SCPB:
    return replace(
        RULES[name], cycles=case.cycles, diameter=case.diameter, subgradient_bound=case.bound
    )


@cache
def scpb1_lengths(cycles: int) -> list[int]:
    """They depend on K alone, so a problem with a free oracle gives them."""
    method = pyscpb.SCPB(1, cycles=cycles)
    found = pyscpb.minimize(lambda x, _: (0, x), lambda _: None, pyscpb.Ball(), [0], method=method)
    return found.details["cycle_lengths"]


def cycle_lengths(case: Case, samples: int | None = None) -> dict[str, list[int]]:
    second = case.solve(scpb(case, "SCPB2"), samples).details["cycle_lengths"]
    return {"SCPB1": scpb1_lengths(case.cycles), "SCPB2": second}


def objectives(case: Case, sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """Each method's objective after N samples, for each N."""
    long = pyscpb.RSA(iterations=LONG_RUN, diameter=case.diameter, subgradient_bound=case.bound)
    runs: dict[str, list[tuple[cases.Method, int]]] = {
        BASELINES[0]: [(long, n) for n in sizes],
        BASELINES[1]: [(replace(long, iterations=n), n) for n in sizes],
    }
    for name, lengths in cycle_lengths(case, max(sizes) + 100).items():
        # The paper finishes the cycle in which sample N falls.
        ends = np.cumsum(lengths)
        runs[name] = [(scpb(case, name), int(min(ends[ends >= n], default=n))) for n in sizes]
    return {
        name: np.array([case.objective(case.solve(*run).decision) for run in planned])
        for name, planned in runs.items()
    }


def comparison(instances: dict[str, Case], sizes: Sequence[int]) -> None:
    def papers(figures: dict[tuple[str, str], tuple[float, ...]], *key: str) -> list[float] | None:
        row = figures.get((key[0], key[1]))
        return None if row is None else [row[published.SAMPLE_SIZES.index(n)] for n in sizes]

    columns = [f"N = {n}" for n in sizes]
    shares: dict[str, list[list[str]]] = {baseline: [] for baseline in BASELINES}
    for label, case in instances.items():
        found, initial = objectives(case, sizes), case.objective(case.start)
        rows = []
        for name, values in found.items():
            figures = papers(published.OBJECTIVE, label, name.removesuffix(", long"))
            rows.append([name, *beside(values, figures, ".5g")])
        title = f"{label}, n = {case.n}: objective, from {initial:.5g} at the start"
        table(title, ["method", *columns], rows)
        for baseline in BASELINES:
            for name in RULES:
                share = 100 * (found[baseline] - found[name]) / (initial - found[name])
                like_paper = baseline == BASELINES[0]
                figures = papers(published.PERCENTAGE, label, name) if like_paper else None
                shares[baseline].append([label, name, *beside(share, figures, ".1f")])
    for baseline, rows in shares.items():
        title = f"Percentage of SCPB's decrease that is not reached by {baseline}"
        table(title, ["instance", "method", *columns], rows)


def beta_sweep(effort: Effort, seed: int) -> None:
    rows = []
    for n in effort.sweep_sizes:
        case = cases.utility(n, effort.sweep_cycles, effort.probes, seed)
        for name in RULES:
            methods = [replace(scpb(case, name), beta=beta) for beta in published.BETAS]
            values = [case.objective(case.solve(method, None).decision) for method in methods]
            rows.append([n, name, *beside(values, published.SWEEP[n, name], ".3f")])
    header = ["n", "method", *(f"β = {beta}" for beta in published.BETAS)]
    table(f"Utility: objective after {effort.sweep_cycles} cycles", header, rows)


def wrong_scales(
    symbol: str, variants: dict[float, Case], samples: int, figures: dict[str, dict[float, float]]
) -> None:
    found = [objectives(case, [samples]) for case in variants.values()]
    rows = []
    for name in found[0]:
        row = figures.get(name.removesuffix(", long"))
        papers = None if row is None else [row[factor] for factor in variants]
        rows.append([name, *beside([each[name][0] for each in found], papers, ".4g")])
    header = ["method", *(f"{symbol} × {factor}" for factor in variants)]
    table(f"A1 with a wrong {symbol}: objective after {samples} samples", header, rows)


def cycles(instances: dict[str, Case], path: Path) -> None:
    lengths = {label: cycle_lengths(case) for label, case in instances.items()}
    rows = []
    for label, found in lengths.items():
        means = [f"{np.mean(found[name]):.2f}" for name in RULES]
        rows.append([label, *means, published.MEAN_CYCLE.get(label, "")])
    table("Mean cycle length", ["instance", *RULES, "SCPB2 in the paper"], rows)
    figure = Figure(figsize=(2.5 * len(lengths), 2.8), layout="constrained")
    for axes, (label, found) in zip(figure.subplots(1, len(lengths)), lengths.items(), strict=True):
        for name, values in found.items():
            axes.plot(range(1, len(values) + 1), values, label=name, linewidth=1)
        axes.set(title=f"{label}, n = {instances[label].n}", xlabel="cycle", ylabel="iterations")
        axes.legend()
    figure.savefig(path, dpi=100)
    print(f"\n![Cycle lengths]({path})")


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the experiments of the SCPB paper.")
    parser.add_argument("--quick", action="store_true", help="fewer instances and shorter runs")
    parser.add_argument("--plot", type=Path, default=Path("cycle_lengths.png"))
    parser.add_argument("--seed", type=int, default=0, help="of the instances and the samples")
    arguments = parser.parse_args()
    effort, seed = QUICK if arguments.quick else FULL, arguments.seed
    if not arguments.plot.parent.is_dir():
        parser.error(f"there is no folder {arguments.plot.parent} for the plot")

    print("# The paper's experiments\n\nThe paper's own figures are in brackets.")
    if arguments.quick:
        print("They come from longer runs than this quick mode's last three tables.")
    common = effort.probes, effort.scenarios, seed
    utility = {
        label: cases.utility(n, 1000, effort.probes, seed) for label, n in effort.utility.items()
    }
    two_stage = {
        label: cases.problem_a(n, *common) if label[0] == "A" else cases.problem_b(n, *common)
        for label, n in effort.two_stage.items()
    }
    comparison(utility | two_stage, effort.sample_sizes)
    cycles(two_stage, arguments.plot)

    small = two_stage["A1"]
    variants = {k: replace(small, bound=k * small.bound) for k in effort.bound_factors}
    wrong_scales("M", variants, effort.wrong_samples, published.WRONG_M)
    large = cases.problem_a(small.n, *common, total=100)
    variants = {k: replace(large, diameter=k * large.diameter) for k in effort.diameter_factors}
    wrong_scales("D", variants, effort.wrong_samples, published.WRONG_D)
    print("\nHere the first stage is a simplex of sum 100.")
    beta_sweep(effort, seed)


if __name__ == "__main__":
    main()
