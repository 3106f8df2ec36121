"""The arrays that the compiled steps work on, as named tuples.

A block of a linear stage is kept in the computational form

    minimise cost @ z   subject to   [A  -I] @ z = 0,   lower <= z <= upper,

where z holds the block's variables and then one logical variable for each row, its activity.
A basis has a *position* for each row, and `basic[position]` is the variable that stands there.

Machine code reads a record as a table of 64-bit words, one for each integer and one for the address
of each array. It takes the types from the annotations, so they must be exact.
"""

from typing import NamedTuple

from pyscpb.solvers.compiled.fields import Codes, Floats, Integers

Bits = Integers  # a set of small integers, 64 to a word

# The status of a variable, in HiGHS's codes. A nonbasic variable without bounds rests at zero.
AT_LOWER, BASIC, AT_UPPER, AT_ZERO = range(4)
# What a call of the machine code is to do.
FACTORISE_START, SOLVE_SCENARIOS, SOLVE_LAZILY = range(3)
MOST_UPDATES = 256  # between two factorisations
INFINITE = 1e20  # HiGHS reads a bound or a cost of this size as infinite
# What rounding leaves where zero is meant, in a problem whose numbers are scaled to be near 1.
NOISE = 1e-11


class Sparse(NamedTuple):
    """A compressed matrix. Line k, a row or a column, has the entries `start[k]:start[k + 1]`."""

    start: Integers
    at: Integers
    value: Floats


class Changes(NamedTuple):
    """Entry `target[k]` of some array takes the scenario's number `source[k]`."""

    length: int
    target: Integers
    source: Integers


class Block(NamedTuple):
    """Rows and variables that share no coefficient with the rest of the stage."""

    rows: int
    columns: int
    size: int  # rows + columns, the length of z
    members: Integers  # for each entry of z, its place among the stage's variables and rows
    by_column: Sparse  # [A  -I]
    by_row: Sparse
    lower: Floats
    upper: Floats
    cost: Floats
    primal_noise: Floats  # for each entry of z, a violation that rounding can explain
    dual_noise: Floats  # and such a reduced cost
    perturbation: Floats
    lower_changes: Changes
    upper_changes: Changes
    cost_changes: Changes
    column_changes: Changes  # of `by_column.value`
    row_changes: Changes  # of `by_row.value`


class Dependence(NamedTuple):
    """How the stage's changing numbers follow from the inputs and the features.

    The numbers are those of `ParametricLP.values`, and after them the entries of the technology
    matrix T, the costs of the inputs, and the objective's constant.
    """

    inputs: int
    variables: int
    rows: int
    numbers: int
    base: Floats
    slopes: int  # triplets: number `slope_number[k]` grows by `slope[k]` with `slope_feature[k]`
    slope_number: Integers
    slope_feature: Integers
    slope: Floats
    links: int  # the entries of T
    link_input: Integers
    link_row: Integers
    link_lower: Integers  # the numbers that are this row's sides
    link_upper: Integers
    first_link: int  # where T's entries begin among the numbers
    first_cost: int


class Triangle(NamedTuple):
    """The off-diagonal part of a triangular matrix with a unit diagonal."""

    lines: Sparse
    occupied: Bits  # the lines that have an entry


class Factors(NamedTuple):
    """The basis matrix as D L U, once its rows are permuted, with D diagonal."""

    basic: Integers
    position_of_row: Integers
    row_at: Integers
    row_scale: Floats  # the inverse of D, by row
    lower_columns: Triangle
    upper_columns: Triangle
    lower_rows: Triangle
    upper_rows: Triangle


class Start(NamedTuple):
    """A block's factorised basis, from which many scenarios begin. Solves only read it."""

    factors: Factors
    status: Codes
    reduced_cost: Floats
    # The simplex tableau B⁻¹ [A  -I], if it has at most `room` entries. A pivot then needs only
    # the updates, and no solve with L and U.
    room: int
    has_tableau: Integers  # one number
    tableau_rows: Sparse
    tableau_columns: Sparse


class Updates(NamedTuple):
    """The pivots since the last factorisation, in product form (the eta file)."""

    length: Integers  # one number
    position: Integers
    inverse_pivot: Floats
    columns: Sparse  # without their pivots


class Vector(NamedTuple):
    """A sparse vector over the positions. It is all zero between uses."""

    value: Floats
    marks: Bits  # the positions that may be nonzero
    nonzeros: Integers  # and those that are, once they have been listed


class PivotRow(NamedTuple):
    """A row of the simplex tableau. It is all zero between uses."""

    value: Floats  # by variable
    nonzeros: Integers
    candidates: Integers  # the variables in the ratio test


class Scratch(NamedTuple):
    """Room for the factorisation and the verification."""

    unplaced: Integers  # the basic variables that have no position yet
    row_count: Integers
    row_members: Integers
    column_count: Integers
    stack: Integers
    open_rows: Integers
    last_seen: Integers
    activity: Floats
    magnitude: Floats


class Work(NamedTuple):
    """The state of the method in one scenario of one block. Each thread has its own."""

    room: int  # for the entries of each triangle, and for those of the updates
    lower: Floats
    upper: Floats
    cost: Floats
    value: Floats
    reduced_cost: Floats
    dual: Floats  # by row
    status: Codes
    direction: Floats  # 1 if a nonbasic variable can rise, -1 if it can fall, and else 0
    weight: Floats  # of a basic variable, for pricing
    infeasible: Bits  # the positions whose variable may be out of its bounds
    holds_start: Integers  # one number: whether L and U are still the start's
    pivots: Integers  # one number, which only grows
    stop: Integers  # one number, which another thread sets to make every solve give up
    factors: Factors
    updates: Updates
    column: Vector
    inverse_row: Vector
    row: PivotRow
    scratch: Scratch


BUNDLE = 32  # lazy rows, which are searched or passed over together


class LazyRows(NamedTuple):
    """Rows with an upper limit. The block's last rows, its `slots`, hold a few at a time."""

    length: int
    width: int  # the variables that they have entries in
    slots: int
    leading: int  # the first rows, with which a cold solve begins
    resumes: int  # whether a scenario begins at the slots and the basis of the one before
    ranges: Integers  # for each scenario, its first row and the end of its rows
    current: Integers  # those of the scenario that is being solved
    columns: Integers
    coefficients: Floats  # column by column
    limits: Floats
    lenient_limits: Floats  # beyond which a row counts as violated
    point: Floats  # the values of the `columns`
    excess: Floats  # of one bundle's rows
    largest: Floats  # each bundle's largest excess, or infinity if it was never computed
    last_points: Floats  # bundle by bundle, where that was
    least: Floats  # and the range of each coefficient
    most: Floats
    column_entries: Integers  # slot by slot, the places of its entries in `Block.by_column`
    row_entries: Integers


class Scenarios(NamedTuple):
    """One call's data and answers. A matrix is flat, with one row for each scenario."""

    length: int
    width: int  # of `features`
    keeps_bases: int  # whether `bases` is read and written
    keeps_solutions: int
    input_stride: int  # 0 if all scenarios have the same inputs
    inputs: Floats
    features: Floats
    numbers: Floats
    bases: Codes  # a row that is no basis, such as all zeros, stands for the start
    proved: Codes
    values: Floats
    subgradients: Floats
    duals: Floats
    solutions: Floats
    lazy: LazyRows
