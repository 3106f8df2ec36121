"""Two-stage and multistage stochastic programs from Pyomo models, with a certified gap.

The names in `__all__` are the public interface. The modules are not.
"""

from pyscpb.analysis.information import ValueOfInformation
from pyscpb.analysis.scenarios import Recourse
from pyscpb.errors import (
    DataError,
    Error,
    InfeasibleError,
    LimitError,
    ModelError,
    SolverError,
    UnboundedError,
)
from pyscpb.methods.sa.settings import RSA, SCPB, SDA
from pyscpb.methods.settings import SAA, Auto
from pyscpb.minimization import Minimum, minimize
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage_program import MultistageProgram
from pyscpb.program import TwoStageProgram, read_smps
from pyscpb.projection.closed_form import L1, Ball, Box, Simplex
from pyscpb.results.result import Estimate, Result
from pyscpb.results.storage import load_result
from pyscpb.sampling.copula import GaussianCopula
from pyscpb.sampling.empirical import Empirical
from pyscpb.sampling.markov_chain import MarkovChain
from pyscpb.transforms.risk import CVaR, WorstCase

__all__ = [
    "L1",
    "RSA",
    "SAA",
    "SCPB",
    "SDA",
    "Auto",
    "Ball",
    "Box",
    "CVaR",
    "DataError",
    "Empirical",
    "Error",
    "Estimate",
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
