"""Docker for tests, on machines that cannot pull images."""

import fcntl
import os
import shutil
import ssl
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from support import require

BASE_IMAGE = "anyk-test-base:bookworm"


def run(*command, status=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert status is None or done.returncode == status, (done.stdout + done.stderr)[-4000:]
    return done.stdout.strip()


@cache
def has_engine():
    return bool(
        shutil.which("docker") and run("docker", "version", "-f", "{{.Server.Os}}", status=None)
    )


@contextmanager
def one_at_a_time():
    """Across pytest's workers too."""
    with (Path(tempfile.gettempdir()) / "anyk-test-images.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def base_image():
    """A stand-in for debian:bookworm-slim. It is kept, since it takes minutes to make."""
    if not has_engine():
        pytest.skip("needs a Docker engine")
    with one_at_a_time():
        if not run("docker", "images", "--quiet", BASE_IMAGE):
            require(
                shutil.which("debootstrap") and os.geteuid() == 0, "debootstrap, and root to run it"
            )
            with tempfile.TemporaryDirectory() as scratch:
                _bootstrap(Path(scratch) / "root")
    return BASE_IMAGE


def _bootstrap(root):
    run("debootstrap", "--variant=minbase", "bookworm", root)
    for bulk in ("var/cache/apt/archives", "usr/share/doc", "usr/share/locale", "usr/share/man"):
        for path in (root / bulk).iterdir():
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    (root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    (root / "usr/sbin/policy-rc.d").chmod(0o755)
    (root / "etc/dpkg/dpkg.cfg.d/unsafe-io").write_text("force-unsafe-io\n")
    # pip in the image trusts what pip on this machine trusts.
    if authorities := ssl.get_default_verify_paths().cafile:
        shutil.copy(authorities, root / "etc/pip-authorities.pem")
        (root / "etc/pip.conf").write_text("[global]\ncert = /etc/pip-authorities.pem\n")
    run("tar", "-cf", root.with_name("root.tar"), "-C", root, ".")
    run("docker", "import", root.with_name("root.tar"), BASE_IMAGE)


def compose_program():
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0:
        return ["docker", "compose"]
    require(shutil.which("docker-compose"), "Docker Compose")
    return ["docker-compose"]


def address_of(container):
    return run(
        "docker",
        "inspect",
        "-f",
        "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
        container,
    )
