"""What users call: the programs, the analysis of a decision, and the command line."""
