"""The life cycle of a call of `solve` or `certify`, from its start to its `Result`."""
