"""Revokes nodes, and replaces the clients' keys."""
