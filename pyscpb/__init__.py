"""Two-stage and multistage stochastic programs from Pyomo models, with a certified gap.

The names in `__all__` are the public interface. The modules are not.
"""

from pyscpb.api.analysis.cost_to_go import FutureCost
from pyscpb.api.analysis.information import ValueOfInformation
from pyscpb.api.analysis.scenarios import Recourse
from pyscpb.api.minimization import Minimum, minimize
from pyscpb.api.multistage import MultistageProgram
from pyscpb.api.two_stage import TwoStageProgram, read_smps
from pyscpb.core.errors import (
    DataError,
    Error,
    InfeasibleError,
    LimitError,
    ModelError,
    SolverError,
    UnboundedError,
)
from pyscpb.reformulation.risk.chi_squared import ChiSquared
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.nested_cvar import NestedCVaR
from pyscpb.reformulation.risk.worst_case import WorstCase
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result, load_result
from pyscpb.solvers.projection.closed_form import L1, Ball, Box, Simplex
from pyscpb.twostage.methods.method import SAA, Auto
from pyscpb.twostage.sa.settings import RSA, SCPB, SDA
from pyscpb.uncertainty.autoregressive import Autoregressive
from pyscpb.uncertainty.copula import GaussianCopula
from pyscpb.uncertainty.empirical import Empirical
from pyscpb.uncertainty.markov_chain import MarkovChain

__all__ = [
    "L1",
    "RSA",
    "SAA",
    "SCPB",
    "SDA",
    "Auto",
    "Autoregressive",
    "Ball",
    "Box",
    "CVaR",
    "ChiSquared",
    "DataError",
    "Empirical",
    "Error",
    "Estimate",
    "FutureCost",
    "GaussianCopula",
    "InfeasibleError",
    "LimitError",
    "MarkovChain",
    "Minimum",
    "ModelError",
    "MultistageProgram",
    "NestedCVaR",
    "Recourse",
    "Result",
    "Simplex",
    "SolverError",
    "TwoStageProgram",
    "UnboundedError",
    "ValueOfInformation",
    "WorstCase",
    "load_result",
    "minimize",
    "read_smps",
]
