"""Config files, and the parameters that a mesh shares or a node sets for itself."""
