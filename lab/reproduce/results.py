"""Keeps finished runs in the report's folder, so that none is run twice.

Each version of the code has a folder of its own under `runs/`. In it, each run is one file, named
by a hash of its call: the experiment, the mesh, the choices and the seed.
"""

import json
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from anyk.common.atomic_write import write_file

# All that an experiment can import. Studies only choose its arguments, which are in the call.
_PACKAGES = "client", "collector", "common", "deploy", "lab", "node"


class Finished(NamedTuple):
    """What one run of an experiment returned, and the CPU time that it took."""

    result: Any
    cpu_s: float


@cache
def code_digest() -> str:
    """A hash of the source that results depend on."""
    digest, studies = sha256(), Path(__file__).parent
    for package in _PACKAGES:
        root = Path(import_module(f"anyk.{package}").__path__[0])
        for file in sorted(root.rglob("*.py")):
            if not file.is_relative_to(studies):
                digest.update(f"{package}/{file.relative_to(root)}\0".encode() + file.read_bytes())
    return digest.hexdigest()[:12]


class Results:
    """The runs that this code has finished in a folder, and the figures made of them."""

    def __init__(self, report_folder: Path, *, is_quick: bool) -> None:
        self.is_quick = is_quick
        self._folder = report_folder / "runs" / code_digest()
        self._size = "quick" if is_quick else "full"
        self._folder.mkdir(parents=True, exist_ok=True)

    def get(self, call: str) -> Finished | None:
        match self._read(_name_of(call)):
            case {"call": kept, "result": result, "cpu_s": float(cpu_s)} if kept == call:
                return Finished(result, cpu_s)
        return None

    def put(self, call: str, finished: Finished) -> None:
        self._write(_name_of(call), {"call": call, **finished._asdict()})

    def seeds_of(self, figure: str) -> range | None:
        """Those with which the figure was last made at this size."""
        match self._read(f"{self._size}-{figure}"):
            case [int(start), int(stop)]:
                return range(start, stop)
        return None

    def note_figure(self, figure: str, seeds: range) -> None:
        self._write(f"{self._size}-{figure}", [seeds.start, seeds.stop])

    def _read(self, name: str) -> Any:
        """A damaged file counts as missing."""
        try:
            return json.loads((self._folder / f"{name}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def _write(self, name: str, content: object) -> None:
        write_file(self._folder / f"{name}.json", json.dumps(content))


def _name_of(call: str) -> str:
    return sha256(call.encode()).hexdigest()[:24]
