"""Risk measures: the interface in `measure`, a file for each measure, and risk-averse forms."""
