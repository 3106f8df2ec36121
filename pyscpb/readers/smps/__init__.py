"""SMPS files to a compiled problem, and back."""
