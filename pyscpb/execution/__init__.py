"""What a run is carried out with: its context, its workers and its progress reports."""
