"""The collector daemon, which follows a mesh and passes on new readings."""
