"""One convex problem as arrays, with its labels, its expression graph and its derivatives."""
