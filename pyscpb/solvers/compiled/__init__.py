"""The toolchain of the compiled kernels, `simplex` and `interior`.

A kernel is a package with `records.py`, which declares its arrays, and `steps/`, whose `batch.run`
is its one entry. Numba compiles the steps into an object file, which is kept between processes.
"""
