"""Reads SQLite files without SQLite, which stops at the first damage, and writes as it reads.

The format is that of https://www.sqlite.org/fileformat2.html.
"""
