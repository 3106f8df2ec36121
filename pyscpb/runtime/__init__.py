"""The life cycle of a solve: its limits, workers, progress and checkpoint."""
