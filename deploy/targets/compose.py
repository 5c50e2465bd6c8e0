"""A mesh as a Docker Compose project.

One short-lived container, `keys`, sees the whole mesh folder. It gives each node's volume that
node's key and config, and the collector's volume the collector's key.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from anyk.client.mesh_folder import COLLECTOR_KEY_FILE, MESH_FILE, MeshFolder
from anyk.collector.dashboard.settings import USUAL_PORT
from anyk.common.atomic_write import write_file
from anyk.common.config.schema import (
    LOOPBACK,
    NodeConfig,
    Subscription,
    load,
    split_address,
    topic_level,
)
from anyk.common.errors import InputError
from anyk.common.tables.text import read_text
from anyk.deploy.layout.blueprint import Blueprint, draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.bundles import service_name, write_bundle
from anyk.deploy.provision.folder import SENSOR_TOPIC, provision, subscription_of, write_config
from anyk.deploy.provision.ports import free_addresses

FILE_NAME, SETTINGS_FILE = "docker-compose.yml", ".env"
_HEADING = "# Written by `anyk deploy compose`. See docs/compose.md.\n"
_NODE_PORT, _METRICS = 7000, "0.0.0.0:9100"
_BROKER = "broker:1883"
# The user of the image.
_UID = 10001
_ATTACHMENTS = 4
_HEALTHY = {"condition": "service_healthy"}
_CONFINED = {
    "read_only": True,
    "cap_drop": ["ALL"],
    "security_opt": ["no-new-privileges:true"],
    # Docker then answers at once for a container that is gone, and asks no outside server.
    "dns": LOOPBACK,
    "restart": "unless-stopped",
    "logging": {"driver": "json-file", "options": {"max-size": "1m", "max-file": "2"}},
}


def project_name(mesh: MeshFolder) -> str:
    return f"anyk-{mesh.config.mesh_key[:8]}"


def sample_blueprint() -> Blueprint:
    return draw_up(grid(4, 3))


def sample_file() -> str:
    """The docker-compose.yml of the repository, whose `keys` container makes the mesh."""
    blueprint = sample_blueprint()
    nodes = dict.fromkeys(blueprint.topology.ids)
    return _compose_file(nodes, blueprint.sources, Path(), "mesh:/mesh", with_sensors=True)


def write_project(mesh: MeshFolder, source: Path, *, with_sensors: bool) -> tuple[str, str]:
    """Returns the addresses of the broker and the dashboard on this machine."""
    if mesh.config.runs_on == "ssh":
        raise InputError(f"{mesh.path} runs on hosts of its own; make another mesh for Compose")
    ports = {node: split_address(member.address)[1] for node, member in mesh.members.items()}
    file, settings = mesh.path / FILE_NAME, mesh.path / SETTINGS_FILE
    if not settings.exists():
        free = free_addresses(2, [member.address for member in mesh.members.values()])
        mqtt, page = (split_address(address)[1] for address in free)
        name = f"COMPOSE_PROJECT_NAME={project_name(mesh)}"
        write_file(settings, f"{name}\nANYK_MQTT_PORT={mqtt}\nANYK_DASHBOARD_PORT={page}\n")
    write_file(
        file, _compose_file(ports, mesh.sources, source, ".:/mesh:ro", with_sensors=with_sensors)
    )
    write_config(mesh.path / MESH_FILE, mesh.config.model_copy(update={"runs_on": "compose"}))
    mesh.reload()
    known = dict(line.partition("=")[::2] for line in read_text(settings).splitlines())
    return (
        f"{LOOPBACK}:{known.get('ANYK_MQTT_PORT', 1883)}",
        f"{LOOPBACK}:{known.get('ANYK_DASHBOARD_PORT', USUAL_PORT)}",
    )


def hand_out_keys(folder: Path, volumes: Path) -> None:
    """The work of the `keys` container. An empty folder first gets the sample mesh."""
    if not (folder / MESH_FILE).exists():
        provision(folder, sample_blueprint(), allow_faults=True)
    mesh = MeshFolder(folder)
    addresses = {node: f"{service_name(node)}:{_NODE_PORT}" for node in mesh.members}
    usual = Subscription(broker=_BROKER, topics=[SENSOR_TOPIC])
    for node, member in mesh.members.items():
        mqtt = subscription_of(node, usual) if member.source else None
        if mqtt and (own := load(NodeConfig, mesh.config_file(node)).mqtt):
            mqtt = mqtt.model_copy(
                update=own.model_dump(
                    include={"topics", "commit_every_s", "time", "timezone", "time_format"}
                )
            )
        changes = {
            "listen": f"0.0.0.0:{_NODE_PORT}",
            "data_dir": Path("/data"),
            "metrics": _METRICS,
        }
        write_bundle(mesh, node, volumes / service_name(node), addresses, mqtt=mqtt, **changes)

    collector = volumes / "collector"
    collector.mkdir(exist_ok=True)
    members = [
        each.model_copy(update={"address": addresses[each.id]}) for each in mesh.config.nodes
    ]
    write_config(collector / MESH_FILE, mesh.config.model_copy(update={"nodes": members}))
    write_file(collector / COLLECTOR_KEY_FILE, read_text(folder / COLLECTOR_KEY_FILE), mode=0o600)
    if os.geteuid() == 0:
        for path in volumes.rglob("*"):
            os.chown(path, _UID, _UID)


def _compose_file(
    ports: Mapping[str, int | None],
    sources: Sequence[str],
    source: Path,
    mesh_volume: str,
    *,
    with_sensors: bool,
) -> str:
    names = {node: service_name(node) for node in ports}
    holders = [*names.values(), "collector"]
    node_image, broker_image = _image("anyk"), _image("anyk-broker")
    ready = {"keys": {"condition": "service_completed_successfully"}, "broker": _HEALTHY}
    services: dict[str, Any] = {
        "keys": {
            **node_image,
            **_build(source, "anyk"),
            "command": ["anyk", "deploy", "keys", "/mesh", "/volumes"],
            "user": "root",
            "network_mode": "none",
            "healthcheck": {"disable": True},
            "volumes": [mesh_volume, *(f"{name}-config:/volumes/{name}" for name in holders)],
        },
        "broker": {
            **broker_image,
            **_build(source, "broker"),
            "<<": _CONFINED,
            "ports": [f"{LOOPBACK}:${{ANYK_MQTT_PORT:-1883}}:1883"],
            "volumes": ["broker-data:/var/lib/mosquitto"],
        },
    }
    common = {**node_image, "<<": _CONFINED, "depends_on": ready}
    for node, name in names.items():
        published = {"ports": [f"{LOOPBACK}:{ports[node]}:{_NODE_PORT}"]} if ports[node] else {}
        services[name] = {"<<": common, **published, "volumes": _volumes_of(name)}

    attachments = list(names)[:: -(-len(names) // _ATTACHMENTS)]
    following = ["--follow", "--quiet", "--archive", "/data/archive.sqlite", "--mqtt", _BROKER]
    serving = ["--metrics", _METRICS, "--dashboard", f"0.0.0.0:{USUAL_PORT}"]
    via = [f"--via={_literal(node)}" for node in attachments]
    services["collector"] = {
        "<<": common,
        "command": ["anyk", "collect", "/config", *following, *serving, *via],
        "ports": [f"{LOOPBACK}:${{ANYK_DASHBOARD_PORT:-{USUAL_PORT}}}:{USUAL_PORT}"],
        "volumes": _volumes_of("collector"),
    }
    if with_sensors:
        topics = [f"sensors/{_literal(topic_level(node))}/temperature" for node in sources]
        services["sensors"] = {
            **broker_image,
            "<<": _CONFINED,
            "command": ["sample-sensors", *topics],
            "healthcheck": {"test": ["CMD", "bash", "-c", "</dev/tcp/broker/1883"]},
            "depends_on": {"broker": _HEALTHY},
        }
    mounts = [mount for service in services.values() for mount in service.get("volumes", ())]
    volumes: dict[str, Any] = {
        mount.partition(":")[0]: {} for mount in mounts if not mount.startswith(".")
    }
    content = {
        "x-confined": _CONFINED,
        "x-daemon": common,
        "services": services,
        "volumes": volumes,
    }
    return _HEADING + yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=None)


class _Dumper(yaml.SafeDumper):
    """Writes `<<` as YAML's merge key, and names the two anchors that those refer to."""

    def generate_anchor(self, node: yaml.Node) -> str:
        return "daemon" if any(key.value == "depends_on" for key, _ in node.value) else "confined"

    def ignore_aliases(self, data: object) -> bool:
        return not (isinstance(data, dict) and (data is _CONFINED or "depends_on" in data))

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar(
            f"tag:yaml.org,2002:{'merge' if data == '<<' else 'str'}", data
        )


_Dumper.add_representer(str, _Dumper.represent_str)


def _image(name: str) -> dict[str, str]:
    # Never from a registry, where the name could be anyone's.
    return {"image": f"{name}:${{ANYK_TAG:-local}}", "pull_policy": "never"}


def _build(source: Path, target: str) -> dict[str, Any]:
    arguments = {"BASE": "${ANYK_BASE_IMAGE:-debian:bookworm-slim}"}
    return {"build": {"context": _literal(str(source)), "target": target, "args": arguments}}


def _volumes_of(name: str) -> list[str]:
    return [f"{name}-config:/config:ro", f"{name}-data:/data"]


def _literal(text: str) -> str:
    """Compose reads $ as the start of a variable."""
    return text.replace("$", "$$")
