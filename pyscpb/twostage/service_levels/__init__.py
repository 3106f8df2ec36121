"""Service levels and risk limits: constraints that tie the scenarios together."""
