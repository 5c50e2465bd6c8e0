"""Calls on a running mesh: send and update readings, put files, ask for status and repair."""
