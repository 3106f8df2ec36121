"""The ways to find a decision."""
