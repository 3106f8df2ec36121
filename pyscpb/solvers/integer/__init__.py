"""The solvers of stages with integer variables."""
