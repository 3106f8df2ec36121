"""Transformations of a compiled problem."""
