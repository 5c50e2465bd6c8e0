"""Decodes rows into verified readings, and reports what is missing."""
