"""Lays out a mesh, provisions its nodes and runs them."""
