"""Sends users' files: once, only their new rows, or as they grow and rotate."""
