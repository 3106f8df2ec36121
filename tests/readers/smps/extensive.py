"""An extensive form of a `Problem`, built with SciPy and passed straight to highspy.

SciPy 1.15's own `linprog` reads a solution in quadratic time, too long for the larger instances.
"""

import highspy
import numpy as np
import scipy.sparse as sp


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
    matrix = sp.block_array([[top, None], [links, sp.block_diag(recourse)]], format="csc")

    def stacked(name):
        return np.r_[getattr(first, name).at(none), getattr(second, name).at(features).ravel()]

    costs = second.cost.at(features) * weights[:, None]
    cost = np.r_[first.cost.at(none) + costs[:, :n].sum(axis=0), costs[:, n:].ravel()]
    lower, upper = stacked("lower"), stacked("upper")
    whole = np.isin(np.arange(len(cost)), first.integers)
    # HiGHS can miss the optimum when an integer variable has a fractional bound.
    lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
    highs, column_wise, minimise = highspy.Highs(), 1, 1
    highs.silent()
    highs.passModel(
        *(len(cost), matrix.shape[0], matrix.nnz, column_wise, minimise, 0.0),
        *(cost, lower, upper, stacked("row_lower"), stacked("row_upper")),
        *(matrix.indptr, matrix.indices, matrix.data, whole.astype(np.int32)),
    )
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    value = highs.getObjectiveValue() + stacked("constant") @ np.r_[1.0, weights]
    return problem.sign * value, np.array(highs.getSolution().col_value[:n])
