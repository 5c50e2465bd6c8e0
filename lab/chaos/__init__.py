"""Randomised fault injection in the simulator, with checkers that stand outside the nodes."""
