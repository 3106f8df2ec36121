"""The arrays that the compiled steps work on, as named tuples.

The Newton system of a scenario is symmetric and quasi-definite (Vanderbei, 1995):

    [ Q + Θ   Aᵀ ] [  dy ]
    [   A    −E  ] [ −dλ ]

It has a *node* for each variable and for each row, in the order of their elimination. The last
nodes, the *border*, belong to all scenarios: the decision, and the rows on expectations.

A *limit* is a finite bound of a variable or a side of an inequality, `sign * value >= side`. It has
a positive slack and a positive dual. A node's Θ is the sum of dual / slack over its limits. E is
1 / Θ for an inequality, and 0 for an equality.
"""

from __future__ import annotations

from typing import NamedTuple

from pyscpb.solvers.compiled.fields import Codes, Floats, Integers, Places

# The kinds of node. A fixed variable and a row without sides take no part in the steps.
VARIABLE, FIXED, INEQUALITY, EQUALITY, IDLE = range(5)

# What a call of the machine code is to do. It may be a sum of the tasks from ACCEPT on, which are
# then done in this order.
COUNT_FILL, LIST_FILL, ACCEPT, MOVE, MEASURE, FACTORISE, FORWARD, BACKWARD = (
    2**k for k in range(8)
)

# A direction is a sum of corrections, each for one of these aims. The first two remove the primal
# and the dual residuals, times the step lengths in the settings.
PREDICTOR, FEASIBILITY, MEHROTRA, GONDZIO = range(4)
# The weights with which a correction is tried are 1, 3/4, 1/2 and 1/4.
WEIGHTS = 4

# The columns of `Scenarios.settings`. The weights are those of the last correction.
ACTIVE, AIM, TARGET, PRIMAL_LENGTH, DUAL_LENGTH, PRIMAL_WEIGHT, DUAL_WEIGHT = range(7)
PRIMAL_DAMPING, DUAL_DAMPING = 7, 8
SETTINGS = 9

# The columns of `Scenarios.figures`. Over scenarios, those before VIOLATION add up, and of the
# others the largest counts. The products are those of the slacks and the duals. The next three are
# the same with a correction in place of the slacks, of the duals, and of both.
COST, BOUND, LIMITS, PRODUCTS, PRIMAL_PRODUCTS, DUAL_PRODUCTS, CROSS_PRODUCTS, VIOLATION = range(8)
# For each weight, one over the step length at which a slack turns 0, and then the same for a dual.
PRIMAL_BLOCKING, DUAL_BLOCKING = 8, 8 + WEIGHTS
FIGURES = 8 + 2 * WEIGHTS


class Lines(NamedTuple):
    """The pattern of a matrix. Line k, a row or a column, has the entries `start[k]:start[k+1]`."""

    start: Places
    at: Places


class Pattern(NamedTuple):
    """Where the system and its factor L have entries below the diagonal, in any scenario."""

    own: int  # the nodes before the border
    size: int
    most_fill: int  # the entries of L, past which counting them ends
    columns: Lines
    rows: Lines
    parent: Places  # in the elimination tree
    last_seen: Places  # room for finding L's pattern
    factor_columns: Lines
    first_in_border: Places  # of each column's entries
    factor_rows: Lines  # without the border
    factor_entry: Places  # where each entry of a row stands among the columns' entries


class Step(NamedTuple):
    """A point or a direction: y or −λ for each node, and the slack and the dual of each limit."""

    node: Floats
    slack: Floats
    dual: Floats


class Scenarios(NamedTuple):
    """The numbers and the iterates of some scenarios. A matrix is flat, with a row for each."""

    length: int
    weight: Floats  # of each scenario in what the border gathers
    settings: Floats
    figures: Floats
    stop: Integers  # one number, which another thread sets to end a factorisation

    entry_stride: int  # 0 if all scenarios have the same entries
    entries: Floats
    factor: Floats

    # By node. The bounds of a row are its sides.
    kind: Codes
    lower: Floats
    upper: Floats
    cost: Floats
    curvature: Floats
    theta: Floats
    residual: Floats
    pivot: Floats
    scratch: Floats

    # By limit. Those of scenario s are `first_limit[s]:first_limit[s + 1]`.
    first_limit: Integers
    node: Places
    sign: Codes
    side: Floats
    overstep: Floats  # sign * value − side − slack

    point: Step
    direction: Step
    correction: Step

    # For one scenario's nodes.
    outside: Floats  # what other blocks add to the product of the system and the point
    column: Floats  # all zero between uses

    # By node of the border.
    border: Floats  # the point or the correction there
    gathered: Floats  # the scenarios' share of the product or of the right side
    schur: Floats  # and of the Schur complement, above its diagonal
