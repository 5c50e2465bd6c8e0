"""One module for each paper's figures, and the registry that names them."""
