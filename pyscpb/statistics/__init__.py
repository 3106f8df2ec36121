"""Confidence intervals for the objective, and confidence bounds on the optimality gap."""
