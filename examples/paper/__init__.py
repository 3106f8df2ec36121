"""What examples/reproduce_paper.py runs on: the paper's problems and its published figures."""
