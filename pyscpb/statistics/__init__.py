"""Estimates, the gap certificate and the value of information."""
