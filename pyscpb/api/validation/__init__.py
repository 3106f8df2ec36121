"""What a decision from a history will do on new data, and the decision that should do best."""
