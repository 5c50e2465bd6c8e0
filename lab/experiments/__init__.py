"""The papers' experiments, on the protocol's own code."""
