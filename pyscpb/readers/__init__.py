"""From Pyomo models, scenario creators and SMPS files to a compiled problem."""
