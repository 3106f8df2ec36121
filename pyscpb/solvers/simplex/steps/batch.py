"""Many scenarios of a stage: their numbers, each block in turn, and then the subgradients."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.simplex.records import (
    FACTORISE_START,
    INFINITE,
    SOLVE_LAZILY,
    Block,
    Changes,
    Dependence,
    Floats,
    Scenarios,
    Start,
    Work,
)
from pyscpb.solvers.simplex.steps.basis import compute_duals, compute_reduced_costs
from pyscpb.solvers.simplex.steps.lazy_rows import begin_afresh, optimise_lazily, take_rows
from pyscpb.solvers.simplex.steps.scenario import (
    begin_at_start,
    begin_at_status,
    optimise,
    store_start,
)
from pyscpb.solvers.simplex.steps.vectors import copy


def run(
    task: int,
    count: int,
    blocks: Sequence[Block],
    starts: Sequence[Start],
    dependence: Sequence[Dependence],
    work: Sequence[Work],
    scenarios: Sequence[Scenarios],
) -> int:
    """The machine code's one entry. It takes `count` blocks and starts, and one of the others.

    Returns 0 if a start is singular, and otherwise 1.
    """
    if task == FACTORISE_START:
        for each in range(count):
            if not _factorise_start(blocks[each], starts[each], work[0]):
                return 0
        return 1
    _compute_numbers(dependence[0], scenarios[0])
    for each in range(count):
        if task == SOLVE_LAZILY:
            _solve_lazily(blocks[each], starts[each], dependence[0], work[0], scenarios[0])
        else:
            _solve_block(blocks[each], starts[each], dependence[0], work[0], scenarios[0])
    _add_terms_of_inputs(dependence[0], scenarios[0])
    return 1


@compiled
def _factorise_start(block: Block, start: Start, work: Work) -> bool:
    _load_block(block, work)
    copy(start.status, work.status, block.size)
    if not begin_at_status(block, work):
        return False
    store_start(block, start, work)
    return True


@compiled
def _compute_numbers(stage: Dependence, scenarios: Scenarios) -> None:
    """Evaluate the changing numbers, and move the inputs' terms T x to the rows' sides."""
    numbers = scenarios.numbers
    for scenario in range(scenarios.length):
        first, given = scenario * stage.numbers, scenario * scenarios.input_stride
        for k in range(stage.numbers):
            numbers[first + k] = stage.base[k]
        for k in range(stage.slopes):
            feature = scenarios.features[scenario * scenarios.width + stage.slope_feature[k]]
            numbers[first + stage.slope_number[k]] += stage.slope[k] * feature
        for k in range(stage.links):
            value = scenarios.inputs[given + stage.link_input[k]]
            term = numbers[first + stage.first_link + k] * value
            numbers[first + stage.link_lower[k]] -= term
            numbers[first + stage.link_upper[k]] -= term
        scenarios.proved[scenario] = True
        scenarios.values[scenario] = 0.0


@compiled
def _add_terms_of_inputs(stage: Dependence, scenarios: Scenarios) -> None:
    """Complete each value with the inputs' cost and the constant, and form c − Tᵀπ."""
    numbers, subgradients = scenarios.numbers, scenarios.subgradients
    for scenario in range(scenarios.length):
        first, own = scenario * stage.numbers, scenario * stage.inputs
        offset = numbers[first + stage.numbers - 1]
        for k in range(stage.inputs):
            subgradients[own + k] = numbers[first + stage.first_cost + k]
            offset += (
                subgradients[own + k] * scenarios.inputs[scenario * scenarios.input_stride + k]
            )
        scenarios.values[scenario] += offset
        for k in range(stage.links):
            dual = scenarios.duals[scenario * stage.rows + stage.link_row[k]]
            subgradients[own + stage.link_input[k]] -= dual * numbers[first + stage.first_link + k]


@compiled
def _solve_block(
    block: Block, start: Start, stage: Dependence, work: Work, scenarios: Scenarios
) -> None:
    _load_block(block, work)
    for scenario in range(scenarios.length):
        value, basis = math.nan, scenario * (stage.variables + stage.rows)
        if scenarios.proved[scenario] and _load_scenario(block, stage, work, scenarios, scenario):
            begun = False
            if scenarios.keeps_bases:
                for variable in range(block.size):
                    work.status[variable] = scenarios.bases[basis + block.members[variable]]
                begun = begin_at_status(block, work)
            if not begun:
                begin_at_start(block, start, work)
            value = optimise(block, start, work)
        _store(block, stage, work, scenarios, scenario, value)


@compiled
def _solve_lazily(
    block: Block, start: Start, stage: Dependence, work: Work, scenarios: Scenarios
) -> None:
    _load_block(block, work)
    lazy, resumes, keeps_matrix = scenarios.lazy, False, block.column_changes.length == 0
    for scenario in range(scenarios.length):
        value = math.nan
        if not scenario or lazy.current[0] != lazy.ranges[2 * scenario]:
            take_rows(lazy, lazy.ranges[2 * scenario], lazy.ranges[2 * scenario + 1])
            resumes = False
        if _load_scenario(block, stage, work, scenarios, scenario):
            if resumes:
                if block.cost_changes.length and keeps_matrix:
                    compute_duals(block, work)
                    compute_reduced_costs(block, work)
                value = optimise_lazily(block, start, work, lazy, keeps_matrix)
            if math.isnan(value):
                begin_afresh(block, work, lazy)
                value = optimise_lazily(block, start, work, lazy, False)
        resumes = lazy.resumes != 0 and not math.isnan(value)
        _store(block, stage, work, scenarios, scenario, value)


@compiled
def _store(
    block: Block, stage: Dependence, work: Work, scenarios: Scenarios, scenario: int, value: float
) -> None:
    if math.isnan(value):
        scenarios.proved[scenario] = False
        return
    scenarios.values[scenario] += value
    for row in range(block.rows):
        stage_row = block.members[block.columns + row] - stage.variables
        scenarios.duals[scenario * stage.rows + stage_row] = work.dual[row]
    if scenarios.keeps_bases:
        basis = scenario * (stage.variables + stage.rows)
        for variable in range(block.size):
            scenarios.bases[basis + block.members[variable]] = work.status[variable]
    if scenarios.keeps_solutions:
        for variable in range(block.columns):
            place = scenario * stage.variables + block.members[variable]
            scenarios.solutions[place] = work.value[variable]


@compiled
def _load_block(block: Block, work: Work) -> None:
    work.holds_start[0] = False
    copy(block.lower, work.lower, block.size)
    copy(block.upper, work.upper, block.size)
    copy(block.cost, work.cost, block.size)


@compiled
def _load_scenario(
    block: Block, stage: Dependence, work: Work, scenarios: Scenarios, scenario: int
) -> bool:
    """False if bounds cross or a number is out of range, which is for HiGHS to judge."""
    numbers, first = scenarios.numbers, scenario * stage.numbers
    usable = _apply(block.cost_changes, numbers, first, work.cost)
    usable &= _apply(block.column_changes, numbers, first, block.by_column.value)
    usable &= _apply(block.row_changes, numbers, first, block.by_row.value)
    for k in range(block.lower_changes.length):
        variable = block.lower_changes.target[k]
        lower = numbers[first + block.lower_changes.source[k]]
        upper = numbers[first + block.upper_changes.source[k]]
        usable &= (lower <= upper) & (lower < INFINITE) & (upper > -INFINITE)
        work.lower[variable] = lower if lower > -INFINITE else -math.inf
        work.upper[variable] = upper if upper < INFINITE else math.inf
    return usable


@compiled
def _apply(changes: Changes, numbers: Floats, first: int, target: Floats) -> bool:
    finite = True
    for k in range(changes.length):
        number = numbers[first + changes.source[k]]
        target[changes.target[k]] = number
        finite &= abs(number) < INFINITE
    return finite
