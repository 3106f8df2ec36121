"""Pyomo models to a compiled problem. The only package that imports Pyomo."""
