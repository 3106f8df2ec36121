"""An extensive form of a `Problem`, built and solved with SciPy alone."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def optimum(problem, scenarios=None, weights=None):
    """The optimal value in the user's sense, and the decision."""
    if scenarios is None:
        scenarios, weights = problem.sampler.enumerate()
    first, second, none = problem.first, problem.second, np.zeros(0)
    n = first.variables
    features = problem.features.of(scenarios, problem.sampler)
    blocks = [second.matrix.at(f, (second.rows, second.columns)) for f in features]
    top = first.matrix.at(none, (first.rows, n))
    links, recourse = sp.vstack([b[:, :n] for b in blocks]), [b[:, n:] for b in blocks]
    matrix = sp.block_array([[top, None], [links, sp.block_diag(recourse)]], format="csr")

    def stacked(name):
        return np.r_[getattr(first, name).at(none), getattr(second, name).at(features).ravel()]

    costs = second.cost.at(features) * weights[:, None]
    cost = np.r_[first.cost.at(none) + costs[:, :n].sum(axis=0), costs[:, n:].ravel()]
    low, high = stacked("row_lower"), stacked("row_upper")
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    bounds, whole = np.c_[stacked("lower"), stacked("upper")], first.integers
    # SciPy's HiGHS can miss the optimum when an integer variable has a fractional bound.
    bounds[whole] = np.c_[np.ceil(bounds[whole, 0]), np.floor(bounds[whole, 1])]
    found = linprog(
        cost,
        A_ub=sp.vstack([matrix[below], -matrix[above]]),
        b_ub=np.r_[high[below], -low[above]],
        A_eq=matrix[equal],
        b_eq=low[equal],
        bounds=bounds,
        integrality=np.isin(np.arange(len(cost)), whole),
    )
    assert found.success, found.message
    return problem.sign * (found.fun + stacked("constant") @ np.r_[1.0, weights]), found.x[:n]
