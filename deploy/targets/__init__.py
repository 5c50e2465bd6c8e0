"""Runs a mesh: as local processes, under Docker Compose, or on Raspberry Pis."""
