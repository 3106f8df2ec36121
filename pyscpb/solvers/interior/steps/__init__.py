"""The steps of the interior-point method, which Numba compiles. `batch` is the outermost.

Their arrays are bare pointers, as are those of the simplex method's steps.
"""
