"""Files that every storage node holds a share of, as it does of the readings."""
