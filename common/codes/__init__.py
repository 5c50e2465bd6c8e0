"""Codes and their decoders, as pure functions of bytes."""
