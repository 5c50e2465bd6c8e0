"""Mesh-wide state that each node keeps a copy of: its size, revocations, the generation."""
