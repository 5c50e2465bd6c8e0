import json
import os
import shutil
import subprocess
import sys

from anyk.deploy.layout.topology import grid
from support import ROOT
from support.live import anyk, processes_naming

EXAMPLES = ROOT / "examples"


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_sensor_is_a_node_whose_readings_outlive_it(make_mesh, tmp_path):
    mesh, sensor = make_mesh(grid(3, 1), any=2).up("2", "3"), tmp_path / "temp"
    sensor.write_text("21562\n")
    flags = "--sensor", sensor, "--every", 0, "--count", 3
    # So that it shows to need no key but its own.
    (bundle := tmp_path / "pi").mkdir()
    for name in ("node.toml", "node.key"):
        shutil.copy(mesh.folder_of("1") / name, bundle)
    python(EXAMPLES / "pi_sensor.py", bundle / "node.toml", *flags)
    assert mesh.collect("3") == [b'{"celsius": 21.562}'] * 3


def test_the_experiment():
    lines = python(EXAMPLES / "experiment.py", "dec", "replicate").splitlines()
    coded, copied = (int(line.split()[1]) for line in lines)
    assert 0 < copied < coded == 24


def test_the_fixture_serves_another_project_and_leaves_nothing(tmp_path):
    shutil.copy(EXAMPLES / "test_with_a_mesh.py", tmp_path)
    flags = "--strict-markers", "--basetemp", tmp_path / "scratch"
    assert "2 passed" in python("-m", "pytest", *flags, cwd=tmp_path)
    assert not processes_naming(tmp_path)


def test_another_package_adds_a_scheme(make_mesh, tmp_path, monkeypatch):
    source = shutil.copytree(EXAMPLES / "scheme", tmp_path / "source")
    python("-m", "pip", "install", "--target", tmp_path / "lib", source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "lib"), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path / "lib")
    flags = "--grid", "6x4", "--scheme", "nearby", "--option", "copies=1", "--trials", 5, "--json"
    assert json.loads(anyk("sim", "store", *flags).stdout)["transmissions"] == 24

    mesh = make_mesh(grid(3, 1), scheme="nearby").up()
    mesh.send([b"2 safe"], "--wait")
    mesh.keep_only("3")
    assert mesh.collect("3", status=3) == [b"2 safe"]


def test_the_fixture_merges_a_tests_mark_into_its_modules(tmp_path):
    (tmp_path / "test_marks.py").write_text("""
import pytest
pytestmark = pytest.mark.anyk(grid=(2, 2), sources=["2"])
@pytest.mark.anyk(ring=3)
def test_it(anyk_mesh):
    assert (anyk_mesh.nodes, anyk_mesh.sources) == (["1", "2", "3"], ["2"])
""")
    assert "1 passed" in python("-m", "pytest", "--basetemp", tmp_path / "scratch", cwd=tmp_path)
