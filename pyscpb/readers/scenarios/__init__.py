"""Programs that are given as one Pyomo model for each scenario, as in mpi-sppy."""
