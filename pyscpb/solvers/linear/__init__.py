"""The oracles of linear stages: HiGHS, bunching and the compiled simplex kernel."""
