"""Euclidean projection onto the first-stage set, and other proximal maps."""
