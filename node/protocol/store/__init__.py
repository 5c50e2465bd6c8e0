"""What a node holds for others: rows of readings and fragments of files, and their retention."""
