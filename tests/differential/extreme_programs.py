"""Random programs with extreme numbers, against the enumeration of their binaries.

`python -m tests.differential.extreme_programs COUNT SEED` checks COUNT programs, from the seed SEED
on. Each one agrees with its reference, is refused with an error that names the numerical cause,
or is wrong in silence. The command fails if one is wrong, or if 1% or more do not agree.
"""

import math
import sys
import time
import warnings
from collections import Counter
from copy import copy

import numpy as np

from pyscpb.core.errors import InfeasibleError, ModelError, SolverError, UnboundedError
from tests.differential import enumeration
from tests.differential.extreme_recipes import ExtremeRecipe
from tests.differential.programs import solved
from tests.programs import tuned

TOLERANCE = 1e-6  # relative, and absolute in the plain units of costs from 1 to 60
NAMES_THE_CAUSE = "The widest ranges of numbers"
NAMES_LOST_DIGITS = "rounds the rest of its side"
VERDICTS = ("agrees", "refused", "wrong")


def slack_of(recipe, cost):
    """A penalty multiplies the solvers' tolerances, and a constant takes digits from the sum."""
    penalty = recipe.penalty if recipe.penalty < enumeration.LEXICOGRAPHIC else 0.0
    return TOLERANCE * (10 + abs(cost)) + 1e-9 * penalty + 4e-15 * abs(recipe.constant)


def check_result(recipe, result, optimum):
    """The decision is feasible, costs what is stated, and is no worse than the stated gap."""
    cost = enumeration.cost_of(recipe, recipe.plain_point(result.decision))
    assert cost < math.inf, f"{result.decision} is infeasible"
    slack = slack_of(recipe, cost)
    low, high = sorted(map(recipe.plain_cost, (result.objective.low, result.objective.high)))
    assert low - slack <= cost <= high + slack, f"the cost is {cost}, not {low} to {high}"
    assert result.absolute_gap is not None, f"no bound, with the status {result.status}"
    bound = result.absolute_gap / recipe.unit
    assert cost - optimum <= bound + slack, f"the gap {cost - optimum} is over its bound {bound}"
    return cost


def check_exact(recipe, program, optimum):
    if (result := solved(recipe, program, optimum)) is not None:
        assert result.status == "optimal", result.status
        cost = check_result(recipe, result, optimum)
        assert abs(cost - optimum) <= slack_of(recipe, optimum), f"{cost} is not {optimum}"


def check_lshaped(recipe, program, optimum):
    check_exact(recipe, tuned(copy(program), exact_extensive_form=0), optimum)


def check_sampled(recipe, program, optimum):
    """The confidence is so high that a miss in thousands of programs is no accident."""
    program = tuned(copy(program), enumerated_scenarios=0)
    options = {"gap": 0.01, "confidence": 0.99999, "max_samples": 4000}
    if (result := solved(recipe, program, optimum, **options)) is not None:
        check_result(recipe, result, optimum)


def check_evaluate(recipe, program, optimum):
    point = enumeration.decision_near(recipe, np.random.default_rng(0))
    try:
        cost = enumeration.cost_of(recipe, point)
    except enumeration.RestsOnStandIn:
        return
    try:
        found = program.evaluate(recipe.decision(point), risk=recipe.risk, workers=1)
    except InfeasibleError as error:
        assert cost == math.inf, f"the cost is {cost}, but: {error}"
    except UnboundedError as error:
        assert math.isinf(cost), f"the cost is {cost}, but: {error}"
    else:
        value = recipe.plain_cost(found.mean)
        assert math.isfinite(cost), f"the cost is {cost}, not {value}"
        assert abs(value - cost) <= slack_of(recipe, cost), f"the cost is {cost}, not {value}"


def case_of(seed):
    """Return a recipe and its optimum. One that the reference cannot tell is drawn again."""
    for attempt in range(100):
        recipe = ExtremeRecipe([seed, attempt])
        try:
            return recipe, enumeration.optimum(recipe)
        except enumeration.RestsOnStandIn:
            continue
    raise AssertionError(f"no recipe for the seed {seed}")


def checks_of(seed, recipe):
    """One program in 20 is also solved by sampling, which takes the longest."""
    checks = [check_exact, check_evaluate]
    if len(recipe.weights) >= 5:
        checks.append(check_lshaped)
    if seed % 20 == 0 and len(recipe.weights) <= 60:
        checks.append(check_sampled)
    return checks


def verdict_of(seed):
    """Return one of the `VERDICTS`, and what the checks that did not pass have said."""
    recipe, optimum = case_of(seed)
    verdict, faults, program = "agrees", [], recipe.program()
    for check in checks_of(seed, recipe):
        try:
            check(recipe, program, optimum)
        except Exception as error:
            named = isinstance(error, SolverError) and NAMES_THE_CAUSE in str(error)
            named |= isinstance(error, ModelError) and NAMES_LOST_DIGITS in str(error)
            failed = "refused" if named else "wrong"
            verdict = max(verdict, failed, key=VERDICTS.index)
            faults.append(f"{check.__name__}: {error!r}")
    return verdict, faults


def main(count, first):
    warnings.simplefilter("ignore")
    verdicts = Counter(dict.fromkeys(VERDICTS, 0))
    for seed in range(first, first + count):
        verdict, faults = verdict_of(seed)
        verdicts[verdict] += 1
        for fault in faults:
            sys.stdout.write(f"seed {seed}, {verdict}, {fault}\n")
        if (done := verdicts.total()) % 100 == 0 or done == count:
            sys.stdout.write(f"{done} programs, {time.process_time():.0f} s: {dict(verdicts)}\n")
        sys.stdout.flush()
    return int(verdicts["wrong"] > 0 or 100 * (verdicts["refused"] + verdicts["warned"]) >= count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
