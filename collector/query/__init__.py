"""Finds the nodes or cards that hold rows, and reads them."""
