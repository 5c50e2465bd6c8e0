"""The data model: readings, the signed packets that carry them, and coded rows of packets."""
