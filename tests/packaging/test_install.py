"""What users install is built from the repository's files, and runs away from the checkout."""

import shutil
import subprocess
import sys

import pytest

from support import ROOT

_ASK_FOR_THE_PAGE = "venv/bin/anyk init m --ring 3 && ! venv/bin/anyk dashboard m 2>&1"


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def repository(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    copy = tmp_path / "repository"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy", cwd=copy)
    return copy


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_copy(repository, tmp_path, way):
    requirement = f"git+{repository.as_uri()}"
    if way == "wheel":
        # By way of the source distribution, which shows that it lacks no header.
        run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=repository)
        (requirement,) = tmp_path.glob("anyk-*-cp311-abi3-*.whl")
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    run("venv/bin/pip", "install", requirement, cwd=tmp_path)
    shutil.rmtree(repository)
    assert "came back, byte for byte" in run("venv/bin/anyk", "demo", cwd=tmp_path)
    assert "pip install '.[dashboard]'" in run("sh", "-c", _ASK_FOR_THE_PAGE, cwd=tmp_path)
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    assert (packages / "anyk/collector/dashboard/page/main.js").exists()
    assert (packages / "anyk/lab/reproduce/report.html").exists()
    assert not {"common", "node", "cli", "tests", "bench"} & {
        path.name for path in packages.iterdir()
    }


@pytest.mark.slow
def test_a_copy_installed_from_a_checkout_deploys_that_checkout(repository, tmp_path):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "-t", "lib", repository, cwd=tmp_path)
    script = (
        "from anyk.deploy.provision import bundles;"
        "print(bundles.__file__, bundles.source_checkout())"
    )
    found = run(sys.executable, "-c", script, cwd=tmp_path / "lib")
    assert found.split() == [f"{tmp_path}/lib/anyk/deploy/provision/bundles.py", str(repository)]
