"""The C alone: under sanitizers, on ARM, and with instructions that this processor lacks."""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from anyk.common import gf
from support import ROOT, require

HERE = Path(__file__).parent
KERNEL = ROOT / "common" / "gf" / "kernel"
SANITIZE = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def passing_tiers(folder, compiler, *flags, emulator=(), tiers=()):
    for program in (compiler, *emulator[:1]):
        require(shutil.which(program), program)
    sources = [HERE / "check_tiers.c", *KERNEL.glob("*.c")]
    strict = ["-std=gnu11", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([compiler, *strict, *flags, "-I", KERNEL, *sources], cwd=folder, check=True)
    return subprocess.check_output([*emulator, folder / "a.out", *tiers], text=True).split()


@pytest.mark.slow
def test_sanitizers_find_nothing_in_the_kernel(tmp_path):
    assert passing_tiers(tmp_path, "gcc", *SANITIZE) == gf.tiers()


@pytest.mark.slow
def test_sanitizers_find_nothing_in_the_binding(tmp_path):
    require(shutil.which("gcc"), "gcc")
    headers, sources = sysconfig.get_path("include"), KERNEL.parent.rglob("*.c")
    build = ["gcc", *SANITIZE, "-shared", "-fPIC", "-I", headers, *sources, "-o", "_kernel.so"]
    subprocess.run(build, cwd=tmp_path, check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    program = (
        "import sys, _kernel, pytest\n"
        "sys.modules['anyk.common.gf._kernel'] = _kernel\n"
        "sys.exit(pytest.main())"
    )
    chosen = "misuse or arguments or fold or combine or solve or equations.py or one_at_a_time"
    # Python itself never frees all that it holds.
    settings = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    tests = HERE, HERE.parent / "codes" / "test_decoding.py"
    command = [sys.executable, "-c", program, *tests, "-k", chosen, "-p", "no:cacheprovider"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=True)


@pytest.mark.slow
def test_clang(tmp_path):
    assert passing_tiers(tmp_path, "clang", "-O2") == gf.tiers()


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
