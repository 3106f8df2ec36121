"""Solve on a Dask cluster, with the same numbers as in one process. Needs the extra `dask`."""

import pyomo.environ as pyo
from distributed import Client, LocalCluster
from scipy import stats

import pyscpb

m = pyo.ConcreteModel()
m.jobs = pyo.Param(mutable=True, initialize=100)
m.reserved = pyo.Var(within=pyo.NonNegativeReals)
m.on_demand = pyo.Var(within=pyo.NonNegativeReals)
m.served = pyo.Constraint(expr=m.reserved + m.on_demand >= m.jobs)
m.cost = pyo.Objective(expr=3 * m.reserved + 10 * m.on_demand)

program = pyscpb.TwoStageProgram.from_model(m, first_stage=[m.reserved])
program.random(m.jobs, stats.gamma(10, scale=10))

# Local workers import this file, and must not start clusters of their own.
if __name__ == "__main__":
    # For several machines, install pyscpb on each and use Client("tcp://scheduler:8786").
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        result = program.solve(gap=0.005, executor=client)
    print(result)
    print("The same in one process:", result.decision == program.solve(gap=0.005).decision)
