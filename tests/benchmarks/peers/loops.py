"""Second stages solved one after another through Pyomo."""

import importlib
import math
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib import appsi
from pyomo.contrib.solver.solvers.highs import Highs

from tests.benchmarks.peers.extensive import block
from tests.benchmarks.peers.scenario import bodies, cost, variables

INTERFACES = ("appsi_highs", "highs")


class PersistentHighs:
    """A linear second stage with random right-hand sides, which are mutable `Param`s.

    So is the decision, unless it is `fixed`; then only values are read, and no duals.
    """

    def __init__(self, problem, interface, fixed=None):
        stage, count = problem.second, problem.second.inputs
        constant = (stage.cost, stage.constant, stage.lower, stage.upper, stage.matrix.value)
        assert not any(part.random.any() for part in constant) and not stage.cost.base[:count].any()
        numbers = block(stage, np.zeros(problem.sampler.size))
        self._model = model = pyo.ConcreteModel()
        model.xi = pyo.Param(range(problem.sampler.size), mutable=True, initialize=0.0)
        model.x = pyo.Param(range(count if fixed is None else 0), mutable=True, initialize=0.0)
        model.y, model.rows = variables(numbers), pyo.ConstraintList()
        self._x, self._xi, y = (list(part.values()) for part in (model.x, model.xi, model.y))
        x = self._x if fixed is None else list(map(float, fixed))
        linking, self._linked = numbers.matrix[:, :count], {}
        for row, body in enumerate(bodies(numbers.matrix[:, count:], y)):
            lower, upper = (
                _product(side.slope, row, self._xi) - _product(linking, row, x) + float(base)
                if math.isfinite(base := side.base[row])
                else None
                for side in (stage.row_lower, stage.row_upper)
            )
            if body is not None:
                added = model.rows.add((lower, body, upper))
                if fixed is None and linking[[row]].nnz:
                    self._linked[added] = row
        self._slope = -linking[list(self._linked.values())].T.tocsr()
        model.cost = pyo.Objective(expr=cost(numbers, [*x, *y]))
        self._run = _appsi(model) if interface == "appsi_highs" else _contrib(model)

    def __call__(self, decision, scenario):
        for parameters, values in ((self._x, decision), (self._xi, scenario)):
            for parameter, value in zip(parameters, values.tolist(), strict=False):
                parameter.value = value
        value, loader = self._run()
        if not self._linked:
            return value, None
        duals = loader.get_duals(list(self._linked))
        return value, self._slope @ np.array([duals[row] for row in self._linked])


def _product(matrix, row, factors):
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    pairs = zip(matrix.data[entries].tolist(), matrix.indices[entries], strict=True)
    return sum(value * factors[column] for value, column in pairs)


def _only_parameters(updates):
    for name in updates:
        if name.startswith(("check_for", "update_")):
            updates[name] = name in ("update_params", "update_parameters")


def _appsi(model):
    solver = appsi.solvers.Highs()
    solver.config.load_solution = False
    solver.highs_options = {"output_flag": False}
    _only_parameters(solver.update_config)
    solver.set_instance(model)
    return lambda: (solver.solve(model).best_feasible_objective, solver)


def _contrib(model):
    solver = Highs()
    solver.config.load_solutions = False
    solver.config.solver_options["output_flag"] = False
    _only_parameters(solver.config.auto_updates)
    solver.set_instance(model)

    def run():
        results = solver.solve(model)
        return results.incumbent_objective, results.solution_loader

    return run


class IpoptExecutable:
    """The second stage of a model in models/, as written there. It forms no subgradient."""

    def __init__(self, name, **sizes):
        with mock.patch("pyscpb.TwoStageProgram") as program:
            importlib.import_module(f"models.{name}").build(**sizes)
        self._first, self._second = program.call_args.args
        self._second.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._solver = pyo.SolverFactory("ipopt")
        # By default Ipopt widens the bounds, which moves these values in the fifth digit.
        self._solver.options["bound_relax_factor"] = 0

    def __call__(self, decision, scenario):
        for variable, value in zip(self._first.x.values(), decision.tolist(), strict=True):
            variable.fix(value, skip_validation=True)
        for parameter, value in zip(self._second.xi.values(), scenario.tolist(), strict=False):
            parameter.value = value
        pyo.assert_optimal_termination(self._solver.solve(self._second))
        return pyo.value(self._second.cost), None
