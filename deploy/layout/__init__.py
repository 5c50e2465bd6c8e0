"""Plans a mesh: its topology, and the parameters that follow from it."""
