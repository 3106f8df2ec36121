"""Policies and checkpoints as stored data."""
