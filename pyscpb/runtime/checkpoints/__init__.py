"""Checkpoint files, from which a run resumes."""
