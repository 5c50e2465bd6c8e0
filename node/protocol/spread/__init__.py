"""Dissemination of packets: the outbox, the scheme interface, and the delivery mechanisms."""
