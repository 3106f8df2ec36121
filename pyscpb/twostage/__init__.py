"""Solving two-stage programs, with or without service levels."""
