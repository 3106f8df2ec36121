"""What every other part builds on: `Stage`, cuts, errors, thresholds and small helpers."""
