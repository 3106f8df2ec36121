"""A primal-dual interior-point method for linear and convex quadratic stages, by blocks.

All scenarios of a stage share one sparsity pattern, which is ordered once. Each scenario's Newton
system is factorised by itself. `separate` solves scenarios at a given decision, and `joined` solves
for the decision too, through a Schur complement (Birge and Qi, 1988; Gondzio and Grothey, 2009).
"""
