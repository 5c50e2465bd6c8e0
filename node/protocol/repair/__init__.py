"""Keeps redundancy from decaying, for files and for readings.

`cabinet` holds a node's fragments of files, `patrol` notices that one is lost, and `newcomer` makes
another. `refill` rebuilds rows of readings, and `scrub` finds damage in both. They reach other
nodes through `calls` and `scouts`, and `mender` assembles them.
"""
