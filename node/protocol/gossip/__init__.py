"""Averaging by gossip (Dimakis 2008, ch. 4 and 5), safe under overlap, loss and death.

`mass` is what is averaged, `exchanges` moves it, `handovers` keeps it whole across broken links,
`sweeps` audit and end a run, `runs` holds a node's part in all of them, and `inquiry` sees
one question through at the node that was asked.
"""
