"""Sample average approximation (SAA): the solvers of the problem on one set of scenarios."""
