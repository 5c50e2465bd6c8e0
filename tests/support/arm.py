"""anyk on ARM: a Debian root whose Python runs under qemu-user.

Nothing is compiled or configured under emulation, and the kernel needs no binfmt handler: the
packages are only unpacked, and C is cross-compiled. Roots are kept, since they take minutes.
"""

import os
import re
import shutil
import sys
import tempfile
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from support import ROOT, require
from support.containers import run

_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
_PIP = [sys.executable, "-m", "pip", "--quiet"]


@dataclass(frozen=True)
class Machine:
    architecture: str
    release: str
    python: str
    triplet: str
    cpu: str
    # The dependencies that PyPI has no wheel for: Debian's packages, or None to cross-compile it.
    without_wheels: dict[str, str | None] = field(default_factory=dict)

    @property
    def root(self):
        return Path(sys.prefix, "arm", f"{self.release}-{self.architecture}")

    @property
    def site(self):
        return self.root / "opt/anyk"

    @property
    def interpreter(self):
        """The words that run Python on it."""
        # What Debian's alternatives would have linked.
        libraries = [f"{self.root}/usr/lib/{self.triplet}/{name}" for name in ("blas", "lapack")]
        return [
            *(f"qemu-{self.triplet.partition('-')[0]}", "-L", str(self.root)),
            *("-E", f"LD_LIBRARY_PATH={':'.join(libraries)}", "-E", f"PYTHONPATH={self.site}"),
            *(f"{self.root}/usr/bin/python{self.python}", "-P"),
        ]

    def install(self):
        tools = "debootstrap", self.interpreter[0], f"{self.triplet}-gcc"
        require(all(map(shutil.which, tools)) and os.geteuid() == 0, f"root, {', '.join(tools)}")
        self._once("unpacked", list(filter(None, self.without_wheels.values())), self._bootstrap)
        self._once("supplied", _PROJECT["project"]["dependencies"], self._add_dependencies)
        shutil.rmtree(self.site / "anyk", ignore_errors=True)
        for name, folder in _PROJECT["tool"]["setuptools"]["package-dir"].items():
            shutil.copytree(
                ROOT / folder,
                self.site / name.replace(".", "/"),
                ignore=shutil.ignore_patterns("__pycache__", "*.so"),
            )
        kernel = self.site / "anyk/common/gf"
        self._compile(kernel / "_kernel.so", "-DPy_LIMITED_API=0x030B0000", *kernel.rglob("*.c"))

    def _once(self, name, packages, step):
        marker = self.root / name
        if not marker.exists() or marker.read_text() != str(packages):
            step(packages)
            marker.write_text(str(packages))

    def _bootstrap(self, packages):
        shutil.rmtree(self.root, ignore_errors=True)
        self.root.parent.mkdir(exist_ok=True)
        wanted = ",".join(["python3", "libpython3-dev", *packages])
        flags = ["--foreign", "--variant=minbase", f"--arch={self.architecture}"]
        run("debootstrap", *flags, f"--include={wanted}", self.release, self.root)
        unpack = 'dpkg-deb --fsys-tarfile "$0" | tar -x --keep-directory-symlink'
        for package in (self.root / "var/cache/apt/archives").glob("*.deb"):
            run("sh", "-c", unpack, package, cwd=self.root)

    def _add_dependencies(self, requirements):
        shutil.rmtree(self.site, ignore_errors=True)
        named = {re.match(r"[\w-]+", each)[0]: each for each in requirements}
        platforms = [f"--platform=manylinux_2_{minor}_{self.cpu}" for minor in range(17, 37)]
        flags = [f"--python-version={self.python}", "--only-binary=:all:", "--no-compile"]
        wheels = [each for name, each in named.items() if name not in self.without_wheels]
        run(*_PIP, "install", "--target", self.site, *platforms, *flags, *wheels)
        for name in (name for name, package in self.without_wheels.items() if not package):
            self._cross_compile(name, named[name])

    def _cross_compile(self, name, requirement):
        """For a package in which each C file at the top is a module."""
        with tempfile.TemporaryDirectory() as scratch:
            run(*_PIP, "download", "--no-deps", f"--no-binary={name}", "-d", scratch, requirement)
            shutil.unpack_archive(next(Path(scratch).iterdir()), scratch)
            source = next(Path(scratch).glob(f"*/**/{name}/__init__.py")).parent
            shutil.copytree(source, self.site / name)
        for file in (self.site / name).glob("*.c"):
            self._compile(file.with_suffix(".so"), file)

    def _compile(self, module, *words):
        headers = [f"-I{self.root}/usr/include/python{self.python}"]
        headers += ["-idirafter", self.root / "usr/include"]
        run(f"{self.triplet}-gcc", "-shared", "-fPIC", "-O2", *headers, *words, "-o", module)


ARM64 = Machine("arm64", "bookworm", "3.11", "aarch64-linux-gnu", "aarch64")
ARMHF = Machine(
    "armhf",
    "trixie",
    "3.13",
    "arm-linux-gnueabihf",
    "armv7l",
    {
        "msgspec": None,
        "numpy": "python3-numpy",
        "pynacl": "python3-nacl,python3-cffi-backend",
        "pyyaml": "python3-yaml",
        "pyzmq": "python3-zmq",
        "setproctitle": "python3-setproctitle",
        "zstandard": "python3-zstandard",
    },
)
