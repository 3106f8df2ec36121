"""Two-stage stochastic programs from Pyomo models, with a certified gap."""
