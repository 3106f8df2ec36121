"""The numbers that `Piecewise` and Pyomo's GDP transformations computed from a random parameter.

Pyomo writes them into its rows as they are at the parameter's initial value. A big-M of `gdp.bigm`
is computed anew here, for each scenario. Other such numbers are refused.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import NPV_MaxExpression
from pyomo.environ import Block, Constraint, Piecewise, Var
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn

from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.components import as_tuple
from pyscpb.readers.pyomo.copies.initializers import Reach
from pyscpb.readers.pyomo.copies.parameters import Copies, is_replaced
from pyscpb.readers.pyomo.expressions.reader import leaves

_USE_BIG_M = "Transform the model with gdp.bigm alone, whose big-Ms follow the random values."


class Reformulations:
    """Checks the rows of `Piecewise` and GDP transformations for copies of random values.

    `rewritten` holds, by the id of a row, the inequalities that are read in its place.
    """

    def __init__(
        self, components: list[Any], rows: list[Any], copies: Copies, reach: Reach
    ) -> None:
        self.rewritten: dict[int, list[Any]] = {}
        self._copies, self._reach = copies, reach
        curves = [each for c in components if isinstance(c, Piecewise) for each in c.values()]
        disjunctions = [each for c in components if c.ctype is Disjunction for each in c.values()]
        self._rows = set(map(id, rows)) if curves or disjunctions else set()
        self._disjunction_of = {id(d): each for each in disjunctions for d in each.disjuncts}
        self._bounds: dict[int, Any] = {}
        with reach.generators_kept():
            for curve in curves:
                self._check_curve(curve)
            for disjunction in disjunctions:
                self._check_disjunction(disjunction)
        for block in _made_by("cuttingplane", components):
            self._check_cuts(block.parent_block())
        for block in _made_by("bound_pretransformation", components):
            self._check_merged_bounds(block)

    def _rows_on(self, block: Any) -> list[Any]:
        """Return the rows of a block that the program has."""
        return [row for row in _all_rows(block) if id(row) in self._rows]

    def _random_bound(self, variable: Any) -> Any:
        if id(variable) not in self._bounds:
            bounds = (variable.lower, variable.upper, *self._lost_bounds(variable))
            found = map(self._copies.random_in, bounds)
            self._bounds[id(variable)] = next((each for each in found if each is not None), None)
        return self._bounds[id(variable)]

    def _lost_bounds(self, variable: Any) -> list[Any]:
        """Return a variable's declared bounds, which gdp.hull overwrites with their values."""
        rule = variable.parent_component()._rule_bounds
        if not self._reach.may_be_random(rule):
            return []
        declared = zip(
            rule(variable.parent_block(), variable.index()), variable.bounds, strict=True
        )
        return [
            bound
            for bound, held in declared
            if type(bound) not in native_types and not is_replaced(bound, held)
        ]

    def _random_behind(self, expression: Any) -> str:
        """Describe a random parameter in an expression or in its variables' bounds, if any."""
        for leaf in leaves(expression):
            if self._copies.is_random(leaf):
                return leaf.name
            if leaf.is_variable_type() and (bound := self._random_bound(leaf)) is not None:
                return f"{bound.name}, in a bound of {leaf.name},"
        return ""

    def _check_curve(self, curve: Any) -> None:
        rows = self._rows_on(curve)
        if not rows:
            return
        if self._reach.may_be_random(curve.parent_component()._f_rule):
            for leaf in (leaf for height in _heights(curve) for leaf in leaves(height)):
                namesake = self._copies.namesake(leaf, curve.model())
                if self._copies.is_random(leaf) or namesake is not None:
                    raise ModelError(
                        f"The Piecewise {curve.name} takes its values from {leaf.name}, which is "
                        "random, and Pyomo has copied them as plain numbers. Take the random "
                        "factor or term out of f_rule, and apply it to the curve's variable, as in "
                        "price * cost. Or write the curve with weights and an SOSConstraint. If "
                        f"the numbers should stay, use pyo.value({leaf.name}) in f_rule."
                    )
        # A curve that is only lines has a row for its ends only if the bounds went beyond them.
        variable, points = curve.referenced_variables()[0], curve._domain_pts
        is_lines = rows[0].local_name.startswith(("simplified_piecewise", "single_line"))
        if is_lines and self._random_bound(variable) is not None:
            first = rows[0]
            sides = [first.lower <= first.body] if first.has_lb() else []
            sides += [first.body <= first.upper] if first.has_ub() else []
            if self._copies.random_in(variable.lower) is not None:
                sides.append(variable >= points[0])
            if self._copies.random_in(variable.upper) is not None:
                sides.append(variable <= points[-1])
            self.rewritten[id(first)] = sides

    def _check_disjunction(self, disjunction: Any) -> None:
        for disjunct in disjunction.disjuncts:
            relaxed = disjunct.transformation_block
            if relaxed is None:
                continue
            records = relaxed._private_data or {}
            if "pyomo.gdp.plugins.bigm" in records:
                self._follow_big_ms(disjunct, records)
                continue
            home = relaxed.parent_block()
            if not home.active or home.local_name.startswith("_pyomo_gdp_binary_multiplication"):
                continue
            name = home.local_name.removeprefix("_pyomo_gdp_").partition("_reformulation")[0]
            for row in _all_rows(disjunct) if name != "bigm" else ():
                if name == "hull" and row not in _transformed(records):
                    continue  # it was not active
                # The hull keeps a row's constant sides as expressions.
                if source := self._random_behind(row.body if name == "hull" else row.expr):
                    raise _frozen(f"gdp.{name}", source, row, _USE_BIG_M)

    def _follow_big_ms(self, disjunct: Any, records: dict[str, Any]) -> None:
        for row, sides in records["pyomo.gdp.plugins.bigm"].bigm_src.items():
            if not (source := self._random_behind(row.body)):
                continue
            for relaxed in _transformed(records)[row]:
                is_upper = relaxed.index()[-1] == "ub"
                if sides[is_upper][1] is not None:  # the user gave this big-M
                    continue
                sign, side = (1, row.upper) if is_upper else (-1, row.lower)
                largest = _largest(sign * row.body)
                if largest is None:
                    cure = "Pass a bigM to the transformation that is large enough in any scenario."
                    raise _frozen("gdp.bigm", source, row, cure)
                if self._copies.random_in(largest) is None:
                    continue
                if _disjunct_around(relaxed) is not None:  # a later transformation copied it again
                    cure = "Transform nested disjunctions in one call of gdp.bigm."
                    raise _frozen("gdp.bigm", source, row, cure)
                switches = [1 - each.binary_indicator_var for each in self._nest(disjunct)]
                big_m = largest - sign * side
                # With several switches off, a negative big-M would count more than once.
                big_m = NPV_MaxExpression((big_m, 0)) if len(switches) > 1 else big_m
                self.rewritten[id(relaxed)] = [
                    sign * row.body - big_m * sum(switches) <= sign * side
                ]

    def _nest(self, disjunct: Any) -> Iterator[Any]:
        """Yield a disjunct and those around it."""
        while disjunct is not None:
            yield disjunct
            disjunct = _disjunct_around(self._disjunction_of.get(id(disjunct), disjunct))

    def _check_merged_bounds(self, home: Any) -> None:
        """The transformation merges a variable's bounds with all rows that hold no other one."""
        merged = {id(leaf) for row in _all_rows(home) for leaf in leaves(row.expr)}
        for row in _all_rows(home.model(), descend_into=(Block, Disjunct)):
            free = [v for v in leaves(row.expr) if v.is_variable_type() and not v.fixed]
            is_merged = len(free) == 1 and id(free[0]) in merged
            if is_merged and (source := self._random_behind(row.expr)):
                raise _frozen("gdp.bound_pretransformation", source, row, _USE_BIG_M)

    def _check_cuts(self, model: Any) -> None:
        """The cuts come from solves of the whole model."""
        for row in _all_rows(model):
            if source := self._random_behind(row.expr):
                raise _frozen("gdp.cuttingplane", source, row, _USE_BIG_M)


def rules_in(components: list[Any]) -> list[Any]:
    """Return the rules that may have left only numbers: of curves, and of bounds in a hull."""
    rules = [each._f_rule for each in components if isinstance(each, Piecewise)]
    if _made_by("hull", components):
        rules += [each._rule_bounds for each in components if isinstance(each, Var)]
    return [rule for rule in rules if rule is not None]


def _made_by(transformation: str, components: list[Any]) -> list[Any]:
    """Return the blocks that a GDP transformation has added."""
    start = f"_pyomo_gdp_{transformation}"
    return [each for each in components if each._name.startswith(start)]


def _heights(curve: Any) -> Iterable[Any]:
    """Return the values of a Piecewise at its breakpoints, as the user's f_rule gives them."""
    rule, index = curve.parent_component()._f_rule, curve.index()
    if not isinstance(rule, FunctionType):
        return rule[index] if isinstance(rule, dict) else rule
    index = () if index is None else as_tuple(index)
    try:
        return [rule(curve.parent_block(), *index, x) for x in curve._domain_pts]
    except Exception as error:
        raise ModelError(
            f"The f_rule of the Piecewise {curve.name} may read a random parameter, and fails when "
            f"it is called again to find out: {error!r}. Pass its values as a list."
        ) from error


def _largest(body: Any) -> Any:
    """Return the most that a linear body can be within its variables' bounds, as an expression.

    Return None if it is not linear, or has no such limit.
    """
    terms = generate_standard_repn(body, compute_values=False, quadratic=False)
    if not terms.is_linear():
        return None
    total = [terms.constant]
    for factor, variable in zip(terms.linear_coefs, terms.linear_vars, strict=True):
        ends = [variable.lower, variable.upper]
        if type(factor) in native_types:
            ends = [ends[bool(factor > 0)]]
        if any(end is None for end in ends):
            return None
        products = tuple(factor * end for end in ends)
        total.append(NPV_MaxExpression(products) if len(products) > 1 else products[0])
    return sum(total)


def _frozen(transformation: str, source: str, row: Any, cure: str) -> ModelError:
    return ModelError(
        f"{transformation} has copied the random parameter {source} as a plain number when it "
        f"transformed {row.name}. {cure}"
    )


def _transformed(records: dict[str, Any]) -> Any:
    """Return Pyomo's map from a disjunct's rows to the rows that replace them."""
    return records["pyomo.gdp"].transformed_constraints if "pyomo.gdp" in records else ()


def _all_rows(block: Any, descend_into: Any = Block) -> Iterator[Any]:
    return block.component_data_objects(Constraint, descend_into=descend_into)


def _disjunct_around(part: Any) -> Any:
    block = part.parent_block()
    while block is not None and block.ctype is not Disjunct:
        block = block.parent_block()
    return block
