"""Pyomo expressions, taken apart into constant, linear, quadratic and smooth terms."""
