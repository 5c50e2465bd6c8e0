"""What a node keeps on disk, and how it is read, by the node or off a pulled card."""
