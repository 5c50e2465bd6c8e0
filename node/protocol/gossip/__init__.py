"""Gossip averaging (Dimakis 2008, ch. 4 and 5) that tolerates concurrency, loss and node failure.

`mass` is the averaged state, `exchanges` moves it, and `handovers` conserves it across broken
links. `termination` checks a run for `agreement` and ends it. `runs` holds a node's state for every
run, and `query` drives one question at the node that was asked. `service` takes clients' questions,
and `size_estimator` counts the mesh.
"""
