"""The compiled `Problem`, and its scaled, tightened, extensive and risk-averse forms."""
