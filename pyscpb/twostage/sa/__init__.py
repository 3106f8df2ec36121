"""Stochastic approximation: SCPB, and the methods that its paper compares it with."""
