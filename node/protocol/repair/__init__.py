"""Restores lost redundancy, for files and for readings.

`holder_monitor` detects that a file's fragment is lost, and `newcomer` regenerates it. Both call
the file's other holders through `holder_group`. `anti_entropy` rebuilds rows of readings with a
`quorum_read`. `scrub` finds damage in rows and fragments, and `service` assembles them all.
"""
