"""How the bytes of a file stand for its text."""
