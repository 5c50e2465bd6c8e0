"""Lossless compression of one source's readings, by columns. docs/formats.md has the format."""

from anyk.common.codes.segments.codec import compress, decompress

__all__ = ["compress", "decompress"]
