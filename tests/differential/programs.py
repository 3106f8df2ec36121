"""Random programs against their extensive forms.

`python -m tests.differential.programs COUNT SEED` checks COUNT programs, from the seed SEED on.
"""

import math
import sys
import warnings
from collections import Counter
from unittest import mock

import pyscpb
from pyscpb.core.errors import InfeasibleError, UnboundedError
from pyscpb.twostage.saa import continuous_routes
from tests.differential.recipes import Recipe
from tests.programs import tuned

TOLERANCE = 1e-5  # relative; penalties of 1,000 multiply the solvers' 1e-7 and 1e-8
BY_CUTS = {"exact_extensive_form": 0}  # even the smallest program goes to the L-shaped method
AS_IF_LONG = {"long_rows": 0, "long_depth": 0}  # and to the interior-point method, in every solve


def no_extensive_form():
    """Fails a test in which the extensive form takes over from the cuts."""
    refusal = AssertionError("the cuts did not close the gap")
    return mock.patch.object(continuous_routes, "solve_in_one_call", side_effect=refusal)


def solved(recipe, program, optimum, **options):
    """The result; or None, after the error that an infinite optimum calls for."""
    try:
        result = program.solve(risk=recipe.risk, workers=1, progress=False, **options)
    except InfeasibleError as error:
        assert optimum == math.inf, f"the optimum is {optimum}, but: {error}"
    except UnboundedError as error:
        # One scenario can be unbounded while another is infeasible.
        either = optimum == math.inf and "The second stage is unbounded" in str(error)
        assert optimum == -math.inf or either, f"the optimum is {optimum}, but: {error}"
    else:
        assert math.isfinite(optimum), f"the optimum is {optimum}, but we give {result!r}"
        return result
    return None


def check_exact(recipe, optimum, thresholds=None, **options):
    program = tuned(recipe.program(), **thresholds or {})
    if (result := solved(recipe, program, optimum, **options)) is None:
        return
    slack = TOLERANCE * (1 + abs(optimum))
    value = recipe.sign * result.objective.mean / recipe.unit
    assert result.status == "optimal", result.status
    assert abs(value - optimum) <= slack, f"we report {value}, not {optimum}"
    cost = recipe.optimum(recipe.plain_point(result.decision))
    assert abs(cost - optimum) <= slack, f"our decision costs {cost}, not {optimum}"


def check_cuts(recipe, optimum):
    if (recipe.scenarios != recipe.scenarios[0]).any():  # a single scenario never goes to the cuts
        with no_extensive_form():
            check_exact(recipe, optimum, BY_CUTS)


def check_interior(recipe, optimum):
    check_exact(recipe, optimum, AS_IF_LONG, gap=1e-8)


def check_sampled(recipe, optimum):
    result = solved(
        recipe, recipe.program(), optimum, method=pyscpb.Auto(scpb=False), max_samples=20_000
    )
    if result is None:
        return
    gap = recipe.optimum(recipe.plain_point(result.decision)) - optimum
    assert result.absolute_gap is not None, f"no bound, with the status {result.status}"
    bound = result.absolute_gap / recipe.unit
    assert gap <= bound + TOLERANCE * (1 + abs(optimum)), f"the gap {gap} is over its bound {bound}"


def main(count, first):
    """One program in 25 is also solved by sampling, which takes the longest."""
    warnings.simplefilter("ignore")
    kinds, failures = Counter(), 0
    for seed in range(first, first + count):
        recipe = Recipe(seed)
        optimum = recipe.optimum()
        kinds[{math.inf: "infeasible", -math.inf: "unbounded"}.get(optimum, "optimal")] += 1
        for check in (check_exact, check_cuts, check_interior, check_sampled)[
            : 3 if seed % 25 else 4
        ]:
            try:
                check(recipe, optimum)
            except Exception as error:
                failures += 1
                sys.stdout.write(f"seed {seed}, {check.__name__}: {error!r}\n")
        if (done := kinds.total()) % 100 == 0 or done == count:
            sys.stdout.write(f"{done} programs {dict(kinds)}: {failures} checks failed\n")
            sys.stdout.flush()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
