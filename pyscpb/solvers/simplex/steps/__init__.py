"""The steps of the simplex method, which Numba compiles. `batch` is the outermost.

These modules are imported only to be compiled. Their arrays are bare pointers then, so the code
indexes them and nothing more: it takes no slice or length, allocates nothing and raises nothing.
"""
