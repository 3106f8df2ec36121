"""Second stages that are infeasible for some decisions."""
