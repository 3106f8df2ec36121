"""Questions about a given decision, and about the model itself."""
