"""Names and link-local addresses, inside network namespaces."""

import json
import subprocess
import sys

import pytest

from anyk.common.keys import Identity
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import editing
from support.containers import run
from support.live import ANYK, lines_for, wait_for
from support.namespaces import SILENT_NAME_SERVER, Link

# The resolver's limit is 30 s for each of 5 attempts: longer than any test waits.
RESOLVER = "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"


@pytest.fixture
def link():
    with Link() as made:
        yield made


def with_files(on_host, folder):
    """`ip netns exec` gives each command mounts of its own."""
    script = 'for f in hosts resolv.conf; do mount --bind "$0/$f" /etc/$f || exit; done; exec "$@"'
    return [*on_host, "sh", "-c", script, str(folder)]


def test_dead_names_hold_up_no_living_one(make_mesh, link, tmp_path, rng):
    mesh, asked = make_mesh(grid(42, 1), any=2, sources=["42"]), tmp_path / "asked"
    (tmp_path / "resolv.conf").write_text(RESOLVER)
    (tmp_path / "hosts").write_text("127.0.0.1 node-41 node-42\n")
    on_host = with_files(link.add_host()[1], tmp_path)
    link.start(*on_host, sys.executable, SILENT_NAME_SERVER, asked)
    wait_for(asked.exists)
    with editing(mesh.path / "mesh.toml") as config:
        for node in config["nodes"]:
            node["address"] = node["address"].replace("127.0.0.1", f"node-{node['id']}")
    mesh.reload()
    # More than asyncio ever has threads, and ahead of the one that lives.
    dead = [
        {"id": f"x{n}", "address": f"gone-{n}:7000", "key": key.hex()}
        for n in range(40)
        for key in [Identity(rng.randbytes(32)).public_key]
    ]
    for node, other in (("41", "42"), ("42", "41")):
        with editing(mesh.config_file(node)) as config:
            living = config.pop("neighbors")[-1] | {"address": mesh.member(other).address}
        with editing(mesh.config_file(node)) as config:
            config["neighbors"] = [*dead, living]
        assert mesh.config_of(node).neighbors[-1].id == other
    daemons = [link.start(*on_host, *ANYK, "node", mesh.config_file(n)) for n in ("41", "42")]

    def links():
        said = run(*on_host, *ANYK, "status", mesh.path, "--json", status=None, timeout=60)
        return {node["id"]: node["linked"] for node in json.loads(said)["nodes"] if node["up"]}

    wait_for(lambda: links() == {"41": ["42"], "42": ["41"]})
    assert {"node-1", "node-40", "gone-0", "gone-39"} <= set(asked.read_text().split())
    for daemon in daemons:
        daemon.terminate()
        assert daemon.wait(timeout=60) == 0


def test_a_mesh_with_only_link_local_addresses(make_mesh, link, rng):
    mesh = make_mesh(grid(2, 1), any=1)
    interfaces = {"1": "eth0", "2": "wlan0.5"}
    hosts = {node: link.add_link_local_host(name) for node, name in interfaces.items()}
    _, on_laptop = link.add_link_local_host("enp1s0")

    def address(node, zone, port=7000):
        return f"[{hosts[node][0]}%{zone}]:{port}"

    with editing(mesh.path / "mesh.toml") as config:
        for node in config["nodes"]:
            node["address"] = address(node["id"], "enp1s0")
    for node, zone in interfaces.items():
        with editing(mesh.config_file(node)) as config:
            config["listen"] = address(node, zone) if node == "1" else "[::]:7000"
            config["metrics"] = address(node, zone, 9100)
            for peer in config["neighbors"]:
                peer["address"] = address(peer["id"], zone)
        link.start(*hosts[node][1], *ANYK, "node", mesh.config_file(node))

    lines = [line.decode() for line in lines_for("12", 3, rng)]
    run(*on_laptop, *ANYK, "send", mesh.path, "-", "--by", 1, "--wait", input="\n".join(lines))
    assert sorted(run(*on_laptop, *ANYK, "collect", mesh.path, "--via", 2).splitlines()) == lines
    scrape = (
        "import http.client as h; c = h.HTTPConnection('fe80::1%enp1s0', 9100); "
        "c.request('GET', '/metrics'); print(c.getresponse().read().decode())"
    )
    assert "anyk_healthy" in run(*on_laptop, sys.executable, "-c", scrape)


@pytest.mark.parametrize(
    ("listen", "cause"),
    [("[fe80::1]:7000", "needs its interface"), ("[fe80::1%eth9]:7000", "no interface eth9")],
)
def test_a_zone_that_is_missing_or_wrong_is_named(make_mesh, link, listen, cause):
    mesh, (_, on_host) = make_mesh(grid(1, 1)), link.add_link_local_host("eth0")
    with editing(mesh.config_file("1")) as config:
        config["listen"] = listen
    command = [*on_host, *ANYK, "node", mesh.config_file("1")]
    assert cause in subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
