"""The decisions at which every second stage is feasible, and why others are not."""
