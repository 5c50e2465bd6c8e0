"""Compaction: replaces a source's many small packets with a few well-compressed segments.

    source:      originals -> segment -> dealt to every node -> settlement, signed
    every node:  settlement + its own slice of the segment -> drops the rows that it replaces

Each arrow is one commit, and a crash between two leaves both forms in place.
"""
