"""Geographic routing, from the positions of a node's neighbours alone."""
