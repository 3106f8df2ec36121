"""Ready models, one a file. `pyscpb solve models/NAME.py` solves any of them."""
