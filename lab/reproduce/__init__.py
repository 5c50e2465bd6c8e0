"""The papers' figures and claims, rerun on the protocol's own code."""
