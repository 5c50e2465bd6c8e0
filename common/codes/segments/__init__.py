"""Lossless compression of one source's readings, by columns. docs/formats.md has the format."""

from anyk.common.codes.segments.codec import compress, decompress
from anyk.common.data.packets import Contents, PacketId
from anyk.common.data.samples import Samples

__all__ = ["compress", "decompress", "samples_in"]


def samples_in(name: PacketId, contents: Contents) -> Samples:
    """The readings of a packet or a segment. Raises DamagedError."""
    return contents.unpacked(decompress if name.level else Samples.unpack)
