"""The paper's three problems behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import pyscpb
from models import paper_a, paper_b
from models.utility import Utility

Method = pyscpb.SCPB | pyscpb.RSA
UTILITY_PROBES = 500  # its ‖s‖ hardly varies, and at n = 100,000 a call takes milliseconds


@dataclass(frozen=True)
class Case:
    n: int
    cycles: int  # the paper's K
    start: Any
    solve: Callable[[Method, int | None], Any]  # a result with .decision and .details
    objective: Callable[[Any], float]  # of a decision
    diameter: float
    bound: float  # M

    @staticmethod
    def of(n: int, cycles: int, start: Any, solve: Any, objective: Any, probes: int) -> Case:
        found = solve(pyscpb.RSA(iterations=1, probes=probes), None).details
        scales = found["diameter"], found["subgradient_bound"]
        return Case(n, cycles, start, solve, objective, *scales)


def utility(n: int, cycles: int, probes: int, seed: int) -> Case:
    problem = Utility(n)

    def solve(method: Method, samples: int | None) -> Any:
        return pyscpb.minimize(
            problem.oracle,
            problem.sample,
            pyscpb.Simplex(),
            problem.start,
            method=method,
            max_samples=samples,
            seed=seed,
            evaluation_samples=2,  # the exact objective is used instead
        )

    return Case.of(
        n, cycles, problem.start, solve, problem.expected_cost, min(probes, UTILITY_PROBES)
    )


def problem_a(n: int, probes: int, scenarios: int, seed: int, total: float = 1.0) -> Case:
    program = paper_a.build(n, seed, total)
    return _two_stage(program, np.full(n, total / n), 1000, probes, scenarios, seed)


def problem_b(n: int, probes: int, scenarios: int, seed: int) -> Case:
    # The paper does not give its start. Its first objective values, about 15,000 and 19,000, are
    # those of a random point on the ball's surface; the centre gives 5,000 and 10,000.
    direction = np.random.default_rng(seed).standard_normal(n)
    start = paper_b.CENTRE + 100 * direction / np.linalg.norm(direction)
    return _two_stage(paper_b.build(n, seed), start, 1500, probes, scenarios, seed)


def _two_stage(
    program: Any, point: np.ndarray, cycles: int, probes: int, scenarios: int, seed: int
) -> Case:
    program.sampling = "independent"
    start = {f"x[{i}]": float(value) for i, value in enumerate(point)}

    def solve(method: Method, samples: int | None) -> Any:
        return program.solve(
            method=method, gap=None, max_samples=samples, start=start, seed=seed, progress=False
        )

    def objective(decision: dict[str, float]) -> float:
        # One seed for every decision, so that they are compared on the same scenarios.
        return program.evaluate(decision, samples=scenarios, seed=seed + 1).mean

    return Case.of(len(point), cycles, start, solve, objective, probes)
