"""Solvers that take many scenarios at once, and verify each answer."""
