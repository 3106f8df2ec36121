"""The solvers of one `Stage`. None of them knows a `Problem`."""
