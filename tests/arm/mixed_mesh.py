"""One mesh of x86, arm64 and armhf daemons. Only `make test-arm` runs this: it takes minutes."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from anyk.deploy.layout.topology import grid
from support.arm import ARM64, ARMHF
from support.containers import run
from support.live import ANYK, wait_for

pytestmark = pytest.mark.timeout(3600)

X86, ON_ARM64, ON_ARMHF = ANYK, *([*each.interpreter, "-m", "anyk"] for each in (ARM64, ARMHF))
PROGRAMS = {"1": X86, "2": ON_ARMHF, "3": ON_ARM64, "4": ON_ARMHF}


@pytest.fixture(scope="module", autouse=True)
def installed():
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda machine: machine.install(), (ARM64, ARMHF)))
    probe = "import platform, sys; print(platform.machine(), sys.maxsize.bit_length() + 1)"
    assert run(*ARM64.interpreter, "-c", probe) == "aarch64 64"
    assert run(*ARMHF.interpreter, "-c", probe) == "armv7l 32"


def readings(source, first, count, rng):
    """Columns that fit 32 bits, that need 64 and that fit neither, and lines of no pattern."""
    shapes = (
        lambda n: f"{2**31 - 50 + n},{1_800_000_000_000_000 + 31_000_017 * n},{rng.gauss():.4f}",
        lambda n: json.dumps({"n": -(2**32) * n, "id": rng.getrandbits(64), "on": n % 3 == 0}),
        lambda n: f"{rng.getrandbits(90)} {rng.uniform(-40, 60):.2f} °C",
        lambda n: rng.randbytes(1 + n % 40).hex(),
    )
    return [f"{source} {n} {shapes[n % 4](n)}" for n in range(first, first + count)]


def test_every_machine_reads_what_any_other_wrote(make_mesh, tmp_path, rng):
    mesh = make_mesh(grid(2, 2), any=2, scheme="slices", epoch_s=1)

    def on(program, command, *words, **options):
        return run(*program, command, mesh.path, *words, **options)

    def send(program, first, count):
        lines = [line for node in PROGRAMS for line in readings(node, first, count, rng)]
        on(program, "send", "-", "--by", 1, "--wait", input="\n".join(lines))
        return lines

    def collect(program, *flags):
        return sorted(on(program, "collect", "--format", "jsonl", *flags).splitlines())

    def disks(*nodes):
        return [word for node in nodes for word in ("--from-disk", mesh.data_dir(node))]

    with ExitStack() as daemons:
        for node, program in PROGRAMS.items():
            daemon = subprocess.Popen([*program, "node", mesh.config_file(node)])
            daemons.callback(daemons.enter_context(daemon).terminate)
        wait_for(lambda: all(map(mesh.pid, PROGRAMS)), 600)
        wait_for(lambda: all(len(n["linked"]) == 2 for n in mesh.status()["nodes"]), 600)

        sent = send(X86, 0, 200) + send(ON_ARMHF, 200, 200)
        fresh = collect(X86, "--via", 1)
        assert sorted(json.loads(line)["data"] for line in fresh) == sorted(sent)
        wait_for(lambda: mesh.run("compact", status=(0, 3)).returncode == 0, 600)
        for node in PROGRAMS:
            assert mesh.describe(node).counters["segments_made"]
        assert collect(X86, "--via", 1) == fresh

        sent += send(ON_ARM64, 400, 8)
        expected = collect(X86, "--via", 1)
        assert sorted(json.loads(line)["data"] for line in expected) == sorted(sent)
        assert collect(ON_ARMHF, "--via", 1, "--archive", tmp_path / "archive") == expected
        assert collect(ON_ARM64, "--via", 2) == expected

        (tmp_path / "file").write_bytes(rng.randbytes(200_000))
        on(ON_ARMHF, "put", tmp_path / "file")
        on(ON_ARM64, "get", "file", "--output", tmp_path / "copy")
        assert (tmp_path / "copy").read_bytes() == (tmp_path / "file").read_bytes()
        assert not [each for node in mesh.status()["nodes"] for each in node["problems"]]

    # Two cards hold only slices of the other two sources' segments, which must be decoded.
    assert collect(X86, *disks("2", "4")) == expected
    assert collect(ON_ARMHF, *disks("1", "3")) == expected
    assert collect(ON_ARM64, *disks("2", "4")) == expected
