"""Proving that an expression is convex, or showing that it is not."""
