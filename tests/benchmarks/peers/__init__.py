"""What pyscpb is compared with. It takes models and scenarios from pyscpb, and no solver."""
