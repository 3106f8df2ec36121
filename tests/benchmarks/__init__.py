"""pyscpb beside its peers. README.md gives the protocol, and says where the figures are."""
