"""Oracles: each solves one stage for a decision and a scenario."""
