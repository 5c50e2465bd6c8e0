"""Checkers that stand outside the nodes, and what they know of the disks and of the past."""
