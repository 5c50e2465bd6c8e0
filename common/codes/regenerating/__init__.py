"""Regenerating codes for files (Dimakis 2008, ch. 3), with functional repair over GF(2^16).

A file is cut into stripes of B blocks. Each of n holders keeps α combinations of a stripe's blocks,
the same ones for every stripe. A newcomer gets β combinations from each of d helpers, and keeps α
combinations of those.
"""
