"""Compiling Pyomo models. Only this package and `scenarios` import Pyomo."""
