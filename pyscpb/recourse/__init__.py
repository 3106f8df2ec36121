"""The recourse function Q(x, ξ) of a `Problem`, and the decisions at which it is finite."""
