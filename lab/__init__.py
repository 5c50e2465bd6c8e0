"""Experiments on meshes, simulated and live."""
