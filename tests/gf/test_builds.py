"""The C alone: under sanitizers, on ARM, and with instructions that this processor lacks."""

import platform
import shutil
import subprocess
from pathlib import Path

import pytest

from anyk.common import gf
from support import ROOT, require

HERE = Path(__file__).parent
KERNEL = ROOT / "common" / "gf" / "kernel"


def passing_tiers(folder, compiler, *flags, emulator=(), tiers=()):
    for program in (compiler, *emulator[:1]):
        require(shutil.which(program), program)
    sources = [HERE / "check_tiers.c", *KERNEL.glob("*.c")]
    strict = ["-std=gnu11", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([compiler, *strict, *flags, "-I", KERNEL, *sources], cwd=folder, check=True)
    return subprocess.check_output([*emulator, folder / "a.out", *tiers], text=True).split()


def test_sanitizers_find_nothing(tmp_path):
    flags = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    assert passing_tiers(tmp_path, "gcc", *flags) == gf.tiers()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="builds the x86 tiers")
def test_the_tiers_that_this_processor_may_lack(tmp_path):
    require(Path("/usr/include/simde").is_dir(), "SIMDe (libsimde-dev)")
    tiers = ["avx512-gfni", "avx2-gfni", "avx512"]
    flags = ("-O0", "-Wno-psabi", "-isystem", HERE / "simde")
    assert passing_tiers(tmp_path, "gcc", *flags, tiers=tiers) == tiers


@pytest.mark.parametrize(
    ("compiler", "flags", "emulator"),
    [
        ("aarch64-linux-gnu-gcc", [], ["qemu-aarch64"]),
        ("arm-linux-gnueabihf-gcc", [], ["qemu-arm"]),
        # As 32-bit Raspberry Pi OS compiles.
        ("arm-linux-gnueabihf-gcc", ["-marm", "-march=armv6+fp"], ["qemu-arm"]),
    ],
    ids=["aarch64", "armv7", "armv6"],
)
def test_neon(tmp_path, compiler, flags, emulator):
    tiers = passing_tiers(tmp_path, compiler, "-O2", "-static", *flags, emulator=emulator)
    assert tiers == ["neon", "scalar"]
