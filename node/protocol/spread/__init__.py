"""Spreading: the outbox, the interface of a scheme, and the ways to deliver a packet."""
