"""ISA-L and gf-complete, through ctypes."""

import ctypes
import importlib.util
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from anyk.common.codes.decoding.equations import Array

_HERE = Path(__file__).parent
_KERNEL = _HERE.parent / "common" / "gf" / "kernel"
# This ISA-L spaces its tables' entries so on every tier, though GFNI uses only 8 bytes of each.
_ENTRY_BYTES = 32


def aligned(values: Array) -> Array:
    room = np.zeros(values.nbytes + 64, np.uint8)
    start = -room.ctypes.data % 64
    copy = room[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[:] = values
    return copy


def staggered(rows: Array) -> Array:
    """Rows a power of two apart would all compete for the same few lines of the cache."""
    return aligned(np.pad(rows, ((0, 0), (0, 5 * 64))))[:, : rows.shape[1]]


def pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


@cache
def loops() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            "cc",
            "-O2",
            "-shared",
            "-fPIC",
            "-I",
            _KERNEL,
            _HERE / "peers.c",
            *_KERNEL.glob("*.c"),
        ]
        if subprocess.run([*command, "-lgf_complete", "-o", f"{scratch}/loops.so"]).returncode:
            sys.exit("a peer is missing: install libgf-complete-dev")
        library = ctypes.CDLL(f"{scratch}/loops.so")
    library.gf_init()
    return library


class IsaL:
    """ISA-L's routines for the instruction set that one of our tiers uses."""

    def __init__(self, tier: str) -> None:
        site = Path(importlib.util.find_spec("pyeclib").origin).parents[1]
        library = self._library = ctypes.CDLL(str(next(site.glob("pyeclib.libs/libisal*"))))
        suffix = {"ssse3": "sse", "scalar": "base"}.get(tier, tier.replace("-", "_"))
        self.mad = getattr(library, f"gf_vect_mad_{suffix}")
        self._encode = getattr(library, f"ec_encode_data_{suffix}")
        self._init = library.ec_init_tables_gfni if "gfni" in tier else library.ec_init_tables_base
        self.constants = self.tables(np.arange(256, dtype=np.uint8)[None, :])
        library.gf_inv.restype = ctypes.c_uint8
        self._inverses = np.array([library.gf_inv(value) for value in range(256)], np.uint8)

    def tables(self, a: Array) -> Array:
        tables = np.empty((a.size, _ENTRY_BYTES), np.uint8)
        self._init(a.shape[1], a.shape[0], pointer(a), pointer(tables))
        return tables

    def product(self, tables: Array, out: Array, rows: Array, strip: int) -> None:
        loops().isal_product(
            self._encode, *map(pointer, (tables, out, rows)), *rows.shape, rows.strides[0], strip
        )

    def stock_decode(self, a: Array, out: Array, rows: Array) -> None:
        """Decodes as ISA-L's own example does."""
        spent, inverse = a.copy(), np.empty_like(a)
        self._library.gf_invert_matrix(pointer(spent), pointer(inverse), len(a))
        self.product(self.tables(inverse), out, rows, rows.shape[1])

    def tuned_decode(self, a: Array, out: Array, rows: Array, strip: int) -> None:
        """With a vector inversion, tables looked up and not computed, and strips."""
        k = len(a)
        matrix = np.zeros((k, -(-2 * k // 64) * 64), np.uint8)
        matrix[:, :k] = a
        np.fill_diagonal(matrix[:, k:], 1)
        tools = self.mad, pointer(self.constants), _ENTRY_BYTES, pointer(self._inverses)
        loops().isal_invert(*tools, pointer(matrix), *matrix.shape)
        self.product(self.constants.take(matrix[:, k : 2 * k], axis=0), out, rows, strip)


def to_altmap(rows: Array) -> Array:
    """Each 16 symbols become their high bytes, then their low bytes."""
    parts = rows.view(np.uint8).reshape(len(rows), -1, 16, 2)
    return aligned(parts[..., ::-1].swapaxes(2, 3).reshape(len(rows), -1))
