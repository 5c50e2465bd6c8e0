"""Mesh-wide state that each node replicates (size, revocations, generation), and its neighbours."""
