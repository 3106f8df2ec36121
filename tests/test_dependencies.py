"""Every package that we need is declared, with the lowest version that `make test-lowest` tries."""

import re
import sys
import tomllib

from tests.support import ROOT
from tests.test_layers import IMPORTS, package

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_every_requirement_has_a_lowest_version():
    required = [*PROJECT["dependencies"], *(each for extra in EXTRAS.values() for each in extra)]
    unbounded = [each for each in required if not re.fullmatch(r"[\w.\[\]-]+>=[\d.]+", each)]
    assert [each for each in unbounded if not each.startswith("pyscpb[")] == []


def test_every_imported_package_is_required():
    required = " ".join([*PROJECT["dependencies"], *EXTRAS["ipopt"], *EXTRAS["dask"]])
    declared = set(re.findall(r"[a-z]\w+", required.replace("-", "_")))
    imported = {package(name) for names in IMPORTS.values() for name in names}
    # Only a model file that uses mpi-sppy itself makes the command line import that.
    assert imported - sys.stdlib_module_names - declared == {"pyscpb", "mpisppy"}
