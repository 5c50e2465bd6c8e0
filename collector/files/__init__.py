"""Finds and downloads stored files."""
