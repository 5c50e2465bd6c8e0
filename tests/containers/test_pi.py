import re
import secrets
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from anyk.blocking import Mesh
from anyk.common.config.schema import NodeConfig, load
from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets.pis import Host, read_inventory, ssh_command
from anyk.node.transport import DESCRIPTORS
from support import ROOT
from support.containers import address_of, base_image, run
from support.live import LiveMesh, anyk, lines_for, wait_for

pytestmark = [pytest.mark.timeout(1800), pytest.mark.xdist_group("pi")]


@pytest.fixture
def hosts(tmp_path):
    """Three containers on a network of their own, and an ssh config that reaches them."""
    image, name = "anyk-test-host", f"anyk-test-{secrets.token_hex(3)}"
    run(
        "docker",
        "build",
        "--build-arg",
        f"BASE={base_image()}",
        "-t",
        image,
        Path(__file__).parent / "host",
    )
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / "id")
    (tmp_path / "ssh_config").write_text(
        f"IdentityFile {tmp_path}/id\nUserKnownHostsFile {tmp_path}/known\n"
        "StrictHostKeyChecking no\nLogLevel ERROR\n"
    )
    with ExitStack() as stack:
        run("docker", "network", "create", name)
        stack.callback(run, "docker", "network", "rm", name)
        containers = []
        for _ in range(3):
            flags = [
                "--network",
                name,
                "--tmpfs",
                "/run",
                "--cap-add",
                "SYS_ADMIN",
                "--cgroupns",
                "private",
            ]
            flags += ["--env", "container=docker", "--security-opt", "apparmor=unconfined"]
            containers.append(run("docker", "run", "--detach", *flags, image))
            stack.callback(run, "docker", "rm", "--force", containers[-1])
            keys = "mkdir ~pi/.ssh && cat > ~pi/.ssh/authorized_keys"
            run(
                "docker",
                "exec",
                "-i",
                containers[-1],
                "sh",
                "-c",
                keys,
                input=(tmp_path / "id.pub").read_text(),
            )
        for each in containers:
            wait_for(lambda each=each: on(each, "systemctl is-active ssh", status=None) == "active")
        yield containers


def on(container, script, **options):
    return run("docker", "exec", container, "sh", "-c", script, **options)


@pytest.mark.slow
def test_the_playbook_installs_upgrades_and_removes_a_working_mesh(
    hosts, tmp_path, rng, monkeypatch
):
    rows = [f"{n},{address_of(host)},pi,{10 * n},0" for n, host in enumerate(hosts, 1)]
    inventory, folder = tmp_path / "hosts.csv", tmp_path / "mesh"
    inventory.write_text("\n".join(["id,host,user,x,y", *rows]))
    anyk("init", folder, "--positions", inventory, "--radius", 10, "--any", 2, "--allow-faults")
    deploy = [
        "deploy",
        "pi",
        folder,
        "--inventory",
        inventory,
        "--ssh-config",
        tmp_path / "ssh_config",
    ]
    anyk(*deploy)
    # Otherwise ssh stays on for a minute after the test.
    monkeypatch.setenv("ANSIBLE_SSH_ARGS", "-o ControlMaster=no")
    monkeypatch.setenv("LC_ALL", "C.UTF-8")

    def changes(*flags):
        program, files = Path(sys.executable).with_name("ansible-playbook"), folder / "pi"
        said = run(program, "-i", files / "inventory.yml", files / "playbook.yml", *flags, input="")
        return list(map(int, re.findall(r"changed=(\d+)", said)))

    # The first says that it is 32-bit Raspberry Pi OS.
    liar = '[ "$1" = --print-architecture ] && echo armhf || exec /usr/bin/dpkg "$@"'
    on(hosts[0], f"cd /usr/local/bin; printf '#!/bin/sh\\n%s\\n' '{liar}' > dpkg; chmod +x dpkg")
    assert all(changes())
    libraries = "dpkg-query -W libopenblas0-pthread libzmq5 libsodium23"
    on(hosts[0], libraries)
    on(hosts[1], libraries, status=1)
    assert on(hosts[0], "systemctl show -P LimitNOFILESoft anyk") == str(DESCRIPTORS)
    mesh = LiveMesh(folder)
    for node, host in zip(mesh.members, hosts, strict=True):
        assert (
            on(host, "cat /etc/anyk/*.key")
            == (mesh.folder_of(node) / "node.key").read_text().strip()
        )
    assert on(hosts[0], "systemd-analyze verify anyk.service 2>&1") == ""
    assert (
        on(hosts[0], "stat -c %U /proc/$(systemctl show -P MainPID anyk)/ /var/lib/anyk")
        == "anyk\nanyk"
    )
    assert "listens on" in on(hosts[0], "journalctl -u anyk -p info")
    assert on(hosts[0], "systemctl show -P WatchdogTimestampMonotonic anyk") != "0"
    mesh.run("up")
    mesh.run("down", "3")
    with Mesh(mesh.path) as opened:
        assert opened.status().up == ["1", "2", "3"]
    assert opened.status().up == ["1", "2"]
    mesh.run("up")
    lines = lines_for("123", 20, rng)
    mesh.send(lines, "--wait")
    anyk(*deploy)
    assert changes() == [0, 0, 0]

    # The old pip does not run on the new Python, nor the old sshd on its OpenSSL.
    upgrade = (
        "sed -i s/bookworm/trixie/ /etc/apt/sources.list && apt-get update && apt-get install -y "
        "--no-install-recommends python3 python3-apt python3-dev python3-pip-whl python3-venv "
        "openssh-server && systemctl daemon-reload && systemctl restart ssh"
    )
    on(hosts[1], f"export DEBIAN_FRONTEND=noninteractive; {upgrade}")
    assert "No module named" in on(hosts[1], "/opt/anyk/current/bin/anyk 2>&1", status=1)
    before = mesh.describe("2").mark[0]
    assert all(changes("--limit", "node-2"))
    assert mesh.describe("2").mark[0] != before
    assert on(hosts[1], "ls /opt/anyk/release-*/lib") == "python3.13"

    newer = tmp_path / "newer"
    shutil.copytree(ROOT, newer, ignore=shutil.ignore_patterns(".*", "tests"))
    (newer / "api" / "__init__.py").write_text(
        (ROOT / "api" / "__init__.py").read_text() + "# newer\n"
    )
    anyk(*deploy, "--package", newer)
    before = mesh.describe("3").mark[0]
    assert all(changes("--limit", "node-3"))
    assert mesh.describe("3").mark[0] != before
    assert (
        on(hosts[2], "tail -qn1 /opt/anyk/release-*/lib/*/site-packages/anyk/__init__.py")
        == "# newer"
    )

    mesh.run("fault", "destroy", "1")
    assert on(hosts[0], "ls /var/lib/anyk") == ""
    assert [node["up"] for node in mesh.status()["nodes"]] == [False, True, True]
    assert mesh.collect("3") == lines

    assert all(changes("-e", "anyk_state=absent"))
    assert on(hosts[1], "ls -d /opt/anyk /etc/anyk /var/lib/anyk/*.sqlite", status=2).endswith(
        ".sqlite"
    )
    assert all(changes("-e", "anyk_state=absent", "-e", "anyk_purge=true"))
    assert on(hosts[1], "ls /var/lib/anyk; id anyk", status=1) == ""


def test_ansible_accepts_the_playbook(make_mesh, tmp_path, monkeypatch):
    mesh = make_mesh(grid(1, 1))
    (tmp_path / "hosts.csv").write_text("id,host\n1,localhost\n")
    mesh.run_in("deploy", "pi", "--inventory", tmp_path / "hosts.csv", "--package", ROOT)
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    program, files = Path(sys.executable).with_name("ansible-playbook"), mesh.path / "pi"
    said = run(
        program, "-i", files / "inventory.yml", files / "playbook.yml", "--list-tasks", input=""
    )
    assert "Install it in a virtual environment" in said


@pytest.fixture
def read(make_mesh, tmp_path):
    def read_text(content):
        (tmp_path / "hosts").write_text(content)
        with TextFile(tmp_path / "hosts") as file:
            return read_inventory(file, make_mesh(grid(2, 1)))

    return read_text


def test_an_inventory(read):
    assert read("Host;Node;SSH port;Port\nme@one;1;2222;\n::1;2;;7001") == {
        "1": Host("one", 7000, "me", 2222),
        "2": Host("::1", 7001, None, None),
    }


def test_each_host_dials_link_local_addresses_on_its_own_interface(make_mesh, tmp_path):
    mesh, inventory = make_mesh(grid(2, 1)), tmp_path / "hosts.csv"
    inventory.write_text("id,host,interface\n1,fe80::1%enp1s0,wlan0\n2,[fe80::2%enp1s0],\n")
    mesh.run_in("deploy", "pi", "--inventory", inventory)
    mesh.reload()
    configs = [load(NodeConfig, mesh.path / f"pi/hosts/node-{n}/node.toml") for n in "12"]
    dialled = [config.neighbors[0].address for config in configs]
    assert dialled == ["[fe80::2%wlan0]:7000", "[fe80::1%enp1s0]:7000"]
    assert mesh.member("1").address == "[fe80::1%enp1s0]:7000"
    assert "fe80::1%enp1s0" in ssh_command(mesh, "1", "true")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,host\n1,one", "no host for node 2"),
        ("id,host\n1,one\n2,one", "already has a node"),
        ("id,host\n1,one\n3,two", "line 3: '3' is not a node"),
        ("id,host\n1,-oProxyCommand=x", "no host name"),
        ("id,host,user\n1,one,{{ x }}", "no user name"),
        ("id,host,port\n1,one,80", "from 1024"),
        ("id,host\n1,fe80::1", "ends in this machine's interface"),
        ("id,host\n1,fd00::1%eth0", "and no other"),
        ("id,host\n1,fe80::1%{{x}}", "no name of an interface"),
        ("1,one\n2,two", "needs a header"),
    ],
)
def test_a_bad_inventory(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
