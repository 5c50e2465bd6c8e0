"""Incremental collection into an SQLite archive."""
