"""Many stages: stochastic dual dynamic programming, whole trees, and the policy that results."""
