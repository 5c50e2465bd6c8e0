"""Fault experiments: a scenario compiles to timed steps, which play on any kind of mesh."""
