import json
import os
import secrets
import subprocess
from itertools import pairwise

import pytest
import yaml

from anyk.blocking import Mesh
from anyk.common.config.schema import split_address
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.bundles import service_name
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets.compose import project_name, sample_file
from anyk.node.transport import DESCRIPTORS
from support import ROOT
from support.browser import Dashboard
from support.containers import address_of, base_image, compose_program, run
from support.live import fetch, lines_for, wait_for
from support.namespaces import SILENT_NAME_SERVER

pytestmark = [pytest.mark.timeout(1800), pytest.mark.xdist_group("containers")]


class Project:
    def __init__(self, name, file):
        self.name = name
        self._command = [*compose_program(), "-p", name, "-f", file]

    def __call__(self, *words, **options):
        return run(*self._command, *words, **options)

    def container(self, service):
        labels = [
            f"com.docker.compose.{pair}" for pair in (f"project={self.name}", f"service={service}")
        ]
        return run("docker", "ps", "-aq", *(f"--filter=label={label}" for label in labels))

    def healthy(self):
        ours = f"--filter=label=com.docker.compose.project={self.name}"
        return len(run("docker", "ps", "-q", ours, "--filter=health=healthy").split())


@pytest.fixture
def project(monkeypatch):
    monkeypatch.setenv("ANYK_BASE_IMAGE", base_image())
    monkeypatch.setenv("ANYK_TAG", "test")
    for name, address in zip(("MQTT", "DASHBOARD"), free_addresses(2), strict=True):
        monkeypatch.setenv(f"ANYK_{name}_PORT", str(split_address(address)[1]))
    made = []

    def open_project(name, file):
        made.append(Project(name, file))
        made[-1]("build")
        return made[-1]

    yield open_project
    for each in made:
        each("down", "--volumes", "--timeout", 0)


def test_the_committed_file_is_what_the_generator_writes():
    assert (ROOT / "docker-compose.yml").read_text() == sample_file(), "run make docker-compose.yml"


def test_odd_ids_stay_text(make_mesh):
    ids = ["a: b", "${HOME}", "A", "a", "-x"]
    mesh = make_mesh(Topology.of(dict.fromkeys(ids), pairwise(ids)))
    mesh.run_in("deploy", "compose", "--sample-sensors")
    services = yaml.safe_load((mesh.path / "docker-compose.yml").read_text())["services"]
    assert len({service_name(node) for node in ids} & services.keys()) == 5
    assert "sensors/$${HOME}/temperature" in services["sensors"]["command"]
    assert all(
        port.startswith("127.0.0.1:") for s in services.values() for port in s.get("ports", ())
    )


@pytest.mark.slow
def test_the_cluster_survives_losing_two_thirds(project):
    compose = project(f"anyk-test-{secrets.token_hex(3)}", ROOT / "docker-compose.yml")
    compose("up", "--detach")
    wait_for(lambda: compose.healthy() == 15, patience_s=300, every_s=1)
    collector = ["docker", "exec", compose.container("collector")]
    node = ["docker", "exec", compose.container("node-7")]
    assert run(*node, "id", "-u") != "0"
    assert int(run(*node, "awk", "/open files/ {print $4}", "/proc/1/limits")) >= DESCRIPTORS
    assert (
        run("docker", "run", "--rm", "-u", "0", "anyk:test", "find", "/", "-xdev", "-name", "*.key")
        == ""
    )
    assert run(*node, "ls", "/config").split() == ["node.key", "node.toml"]
    assert run(*collector, "ls", "/config").split() == ["collector.key", "mesh.toml"]

    broker = ["-h", "127.0.0.1", "-p", os.environ["ANYK_MQTT_PORT"], "-q", "1"]
    assert '"generated": true' in run(
        "mosquitto_sub", *broker, "-t", "recovered/#", "-C", 1, "-W", 120
    )
    run("docker", "stop", compose.container("sensors"))
    sent = {f"message {index} of {source}" for source in range(1, 13) for index in range(50)}
    for source in range(1, 13):
        lines = "\n".join(line for line in sent if line.endswith(f" {source}"))
        run("mosquitto_pub", *broker, "-t", f"sensors/{source}/test", "-l", input=lines)

    def collected(via, status=None):
        return set(
            run(*collector, "anyk", "collect", "/config", "--via", via, status=status).splitlines()
        )

    wait_for(lambda: sent <= collected("1"), every_s=1)
    wait_for(
        lambda: not json.loads(run(*collector, "anyk", "status", "/config", "--json"))["pending"]
    )
    lost = [f"node-{number}" for number in range(1, 13) if number not in (7, 8, 11, 12)]
    run("docker", "rm", "--force", *map(compose.container, lost))
    run("docker", "volume", "rm", *(f"{compose.name}_{name}-data" for name in lost))
    assert sent <= collected("12", status=0)

    # Docker passes the names that it no longer knows to this server, which never answers.
    silent = SILENT_NAME_SERVER.read_text()
    run("docker", "exec", "--detach", collector[-1], "python3", "-c", silent, "/dev/shm/asked")
    wait_for(lambda: run(*collector, "ls", "/dev/shm"))
    status = json.loads(run(*collector, "anyk", "status", "/config", "--json", status=None))
    assert [each["id"] for each in status["nodes"] if each["up"]] == ["7", "8", "11", "12"]
    assert "node-1" in run(*collector, "cat", "/dev/shm/asked").split()
    everywhere = [f"--via={number}" for number in range(1, 13)]
    assert sent <= set(run(*collector, "anyk", "collect", "/config", *everywhere).splitlines())

    dashboard = Dashboard(f"127.0.0.1:{os.environ['ANYK_DASHBOARD_PORT']}")
    assert "<h1>anyk</h1>" in fetch(dashboard.address, "/")[1]
    assert dashboard.request("GET", "mesh")[0] == 401
    token = run(*collector, "cat", "/data/dashboard.token")
    assert token not in run("sh", "-c", f"docker logs {collector[-1]} 2>&1")

    def nodes_up():
        nodes = dashboard.request("GET", "mesh", Authorization=f"Bearer {token}")[1]["nodes"]
        return [node["id"] for node in nodes if node["state"] != "down"]

    wait_for(lambda: nodes_up() == ["7", "8", "11", "12"], every_s=1)


@pytest.mark.slow
def test_faults_drive_a_generated_project_and_a_moved_container_relinks(project, make_mesh, rng):
    mesh = make_mesh(grid(3, 1), allow_faults=True, any=2, epoch_s=1)
    mesh.run_in("deploy", "compose")
    mesh.reload()
    compose = project(project_name(mesh), mesh.path / "docker-compose.yml")
    mesh.run("up")
    lines = lines_for("123", 5, rng)
    mesh.send(lines, "--wait")

    before = address_of(compose.container("node-2"))
    mesh.run("fault", "destroy", "2")
    squatter = ["--network", f"{compose.name}_default", "anyk-broker:test", "sleep", "600"]
    squatter = run("docker", "run", "--detach", "--rm", *squatter)
    try:
        mesh.run("fault", "restart", "2")
        assert address_of(squatter) == before != address_of(compose.container("node-2"))
        wait_for(lambda: sorted(mesh.describe("2").linked) == ["1", "3"], every_s=0.5)
    finally:
        subprocess.run(["docker", "rm", "--force", squatter], capture_output=True)
    assert mesh.describe("2").source.readings_acknowledged == 0
    assert mesh.collect("2") == lines

    mesh.run("fault", "pause", "1")
    mesh.run("fault", "kill", "3")
    assert [node["up"] for node in mesh.status()["nodes"]] == [False, True, False]
    mesh.run("fault", "heal")
    with Mesh(mesh.path) as opened:
        assert opened.status().up == ["1", "2", "3"]
    assert opened.status().up == ["1", "2"]
    mesh.run("up", "3")
    assert mesh.status()["up"] == 3
    mesh.run("down")
    assert compose.healthy() == 0
