"""What a run is carried out with: workers, limits, history and checkpoints."""
