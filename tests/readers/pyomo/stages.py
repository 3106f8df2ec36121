"""Evaluates compiled stages at a point, and builds the small models that the tests share."""

import numpy as np
import pyomo.environ as pyo
import scipy.stats

from pyscpb.core.errors import ModelError
from pyscpb.core.stage.stage import OBJECTIVE
from pyscpb.readers.pyomo.definition import Definition


def evaluate(stage, point, features):
    """The objective and the rows' bodies."""
    totals = np.zeros(stage.rows + 1)  # the objective is last
    totals[:-1] = stage.matrix.at(features, (stage.rows, stage.columns)) @ point
    totals[OBJECTIVE] = stage.constant.at(features)[0] + stage.cost.at(features) @ point
    forms = stage.squares.forms.at(features, (len(stage.squares), stage.columns))
    np.add.at(totals, stage.squares.owner, (forms @ point + stage.squares.offset.at(features)) ** 2)
    for part in stage.smooth:
        leaves = {"variable": part.unit * point[part.column], "feature": features}
        np.add.at(totals, part.owner, part.weight * np.array(part.graph.evaluate(leaves)))
    return totals[OBJECTIVE], totals[:-1]


def features_of(problem, scenario):
    return problem.features.of(np.array([scenario], dtype=float), problem.sampler)[0]


def assert_agrees(definition, *models, seed=0):
    """At random points, the objective and every row's slacks are those that Pyomo computes."""
    problem, rng = definition.compile(), np.random.default_rng(seed)
    components = {
        name: part
        for model in models
        for part in model.component_data_objects((pyo.Var, pyo.Param))
        if hasattr(part, "name")
        for name in _names(definition, part)
    }
    rows = {r.name: r for m in models for r in m.component_data_objects(pyo.Constraint, True)}
    objectives = [o for m in models for o in m.component_data_objects(pyo.Objective, True)]
    for scenario in problem.sampler.draw(rng, 3):
        features = features_of(problem, scenario)
        for name, value in zip(problem.sampler.names, scenario, strict=True):
            components[name].set_value(value)
        x, y = _point(problem.first, features, rng), _point(problem.second, features, rng)
        definition.load(x)
        for element, value in zip(problem.second_labels.variables, y, strict=True):
            components[element.name].set_value(value, skip_validation=True)
        total = 0.0
        for stage, labels, point in (
            (problem.first, problem.first_labels, x),
            (problem.second, problem.second_labels, np.concatenate([x, y])),
        ):
            objective, bodies = evaluate(stage, point, features)
            total += objective
            below = bodies - stage.row_lower.at(features)
            above = stage.row_upper.at(features) - bodies
            for i, name in enumerate(labels.rows):
                ours = (above[i], below[i]) if i in labels.negated else (below[i], above[i])
                theirs = rows[name].lslack(), rows[name].uslack()
                np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=name)
        expected = sum(pyo.value(objective) for objective in objectives)
        np.testing.assert_allclose(problem.sign * total, expected, rtol=1e-9, atol=1e-9)
    return problem


def small(cost=None, row=None, sense=pyo.minimize, distribution=None):
    """One model with the decision x, the recourse y and z (positive) and w (free), and p random."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.y = pyo.Var(within=pyo.NonNegativeReals)
    m.z = pyo.Var(within=pyo.NonNegativeReals)
    m.w = pyo.Var()
    m.p = pyo.Param(mutable=True, initialize=1.5)
    m.tie = pyo.Constraint(expr=m.y + m.z + m.w <= m.x + m.p)
    m.cost = pyo.Objective(expr=cost(m) if cost else m.x + m.y, sense=sense)
    if row:
        m.row = pyo.Constraint(expr=row(m))
    definition = Definition.split(m, [m.x])
    definition.add_random(m.p, distribution or scipy.stats.uniform(1, 1))
    return definition, m


def newsvendor(copy=False):
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.order = pyo.Var(bounds=(0, 500))
    first.profit = pyo.Objective(expr=-10 * first.order, sense=pyo.maximize)
    if copy:
        second.order = pyo.Var()
    second.demand = pyo.Param(mutable=True, initialize=100)
    second.sold = pyo.Var(within=pyo.NonNegativeReals)
    second.in_stock = pyo.Constraint(expr=second.sold <= (second if copy else first).order)
    second.wanted = pyo.Constraint(expr=second.sold <= second.demand)
    second.profit = pyo.Objective(expr=25 * second.sold, sense=pyo.maximize)
    return first, second


def _names(definition, part):
    try:
        return definition.names_of(part)
    except ModelError:
        return []


def _point(stage, features, rng):
    lower, upper = stage.lower.at(features), stage.upper.at(features)
    point = rng.uniform(0.5, 2, stage.variables).clip(lower, upper)
    point[stage.integers] = point[stage.integers].round()
    return point
