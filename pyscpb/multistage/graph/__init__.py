"""The policy graph, and its construction from a model over all periods."""
