"""The compressions that a file's ending can ask for. Each allows one stream to follow another."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import zstandard

# What comes of so few bytes fits in memory: at worst one block of bzip2, which is 46 MB.
_PIECE_BYTES = 16


class Compression(NamedTuple):
    """How to write a stream into an open file, which stays open, and how to read one."""

    magic: bytes
    writer: Callable[[BinaryIO], Any]
    decompressor: Callable[[], Any]

    def whole_bytes(self, data: bytes) -> int:
        """The length of the whole streams with which `data` begins."""
        whole = at = 0
        stream = self.decompressor()
        with suppress(OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError):
            while piece := data[at : at + _PIECE_BYTES]:
                stream.decompress(piece)
                at += len(piece)
                if stream.eof:
                    whole = at = at - len(stream.unused_data)
                    stream = self.decompressor()
        return whole


_ZSTANDARD = Compression(
    b"\x28\xb5\x2f\xfd",
    lambda file: zstandard.ZstdCompressor(write_checksum=True).stream_writer(file, closefd=False),
    lambda: zstandard.ZstdDecompressor().decompressobj(),
)
COMPRESSIONS = {
    "gz": Compression(
        b"\x1f\x8b",
        lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
        lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
    ),
    "bz2": Compression(b"BZh", partial(bz2.BZ2File, mode="wb"), bz2.BZ2Decompressor),
    "xz": Compression(b"\xfd7zXZ", partial(lzma.LZMAFile, mode="wb"), lzma.LZMADecompressor),
    "zst": _ZSTANDARD,
    "zstd": _ZSTANDARD,
}


def compressing(
    compression: Compression | None, output: BinaryIO
) -> AbstractContextManager[BinaryIO]:
    return compression.writer(output) if compression else nullcontext(output)
