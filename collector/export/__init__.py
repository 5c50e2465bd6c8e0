"""Output formats for readings."""
