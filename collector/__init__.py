"""Gathers rows from survivors, decodes and verifies them, and says what is missing."""
