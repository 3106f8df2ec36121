"""Numbers that Pyomo copied from a random parameter while the model was built."""
