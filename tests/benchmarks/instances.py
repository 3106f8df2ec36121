"""The problems, and what one command asks for."""

import importlib
import runpy
from dataclasses import dataclass
from functools import cache

import pyscpb
from tests.support import ROOT, smps_folder, workloads_folder


@dataclass(frozen=True)
class Instance:
    gap: float  # the target
    optimum: float  # published, or for a model estimated; it turns costs into percentages
    batch: int  # scenarios in each of the batches that judge a decision


INSTANCES = {
    "lands": Instance(1e-3, 225.624, 16_384),
    "gbd": Instance(1e-3, 1655.628, 16_384),
    "storm": Instance(1e-3, 15_498_739.41, 64),
    "20term": Instance(1e-3, 254_311.55, 128),
    "capacity": Instance(1e-3, 4880.0, 1024),
    "paper_a": Instance(1e-2, 3.75, 512),
    "ssn": Instance(3e-2, 9.913, 512),
}
SMPS = ("lands", "gbd", "storm", "20term", "ssn")
MODELS = sorted(path.stem for path in (ROOT / "models").glob("[!_]*.py"))


@dataclass(frozen=True)
class Workload:
    """A planning model of real size, from a file beside the SMPS instances."""

    file: str
    sizes: dict
    risk: pyscpb.CVaR | None = None


WORKLOADS = {
    "10 units": Workload("unit_commitment", {"units": 10}),
    "30 units": Workload("unit_commitment", {"units": 30}),
    "25 products": Workload("supply_chain", {"products": 25}),
    "250 products": Workload("supply_chain", {"products": 250}),
    "depot design": Workload("supply_chain", {"products": 5, "design": True}),
    "portfolio mean": Workload("portfolio", {}),
    "portfolio CVaR": Workload("portfolio", {}, pyscpb.CVaR(0.95, 1)),
}
_FAST_STARTS = {"fast starts": Workload("unit_commitment", {"units": 10, "fast_start": True})}
_LINEAR_GAP, _OTHER_GAP = 1e-3, 1e-2  # the other is for nonlinear terms, and for integers


@dataclass(frozen=True)
class Plan:
    only: tuple[str, ...] = ()
    quick: bool = False
    cap: float = 1200.0  # seconds, for one run of a peer
    limits: tuple[float, ...] = (5, 20, 60)  # seconds, in the section `limits`
    pairs: bool = False  # whether that section solves two problems at a time, with a worker each

    def among(self, names):
        return [name for name in names if not self.only or name in self.only]

    def size(self, full, quick):
        return quick if self.quick else full


def program(name, **sizes):
    if name in SMPS:
        return pyscpb.read_smps(smps_folder() / name)
    if name == "Brazil":  # its module loads pandas, which would add to the memory of every run
        return importlib.import_module("tests.multistage.brazil").continuous()
    if (workload := (WORKLOADS | _FAST_STARTS).get(name)) is not None:
        return runpy.run_path(workloads_folder() / f"{workload.file}.py")["build"](**workload.sizes)
    return importlib.import_module(f"models.{name}").build(**sizes)


@cache
def problem(name):
    return program(name)._compile()


def target_of(name):
    if name in INSTANCES:
        return INSTANCES[name].gap
    model = problem(name)
    linear = model.first.kind == model.second.kind == "linear" and not len(model.integer_columns)
    return _LINEAR_GAP if linear else _OTHER_GAP
