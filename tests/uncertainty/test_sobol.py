import numpy as np
import pytest
from scipy.stats import qmc

from pyscpb.uncertainty.designs import sobol_cells


@pytest.mark.parametrize("digits", [1, 3, 14])
@pytest.mark.parametrize("dimensions", [1, 2, 12, 13])
def test_the_points_are_those_of_scipy(digits, dimensions):
    expected = qmc.Sobol(dimensions, scramble=False).random_base2(digits)
    assert np.array_equal(sobol_cells(digits, dimensions) / 2**digits, expected)
