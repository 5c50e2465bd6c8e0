"""The time at which a reading was taken, as its own row or payload gives it."""
