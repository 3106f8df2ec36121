"""The types that an array in a record may have."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Places = NDArray[np.int32]  # indices, where reading them is much of the work
Codes = NDArray[np.int8]
