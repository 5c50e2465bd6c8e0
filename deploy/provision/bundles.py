"""Bundles for other machines: one node's key and config, and no other node's."""

import json
import re
from collections.abc import Mapping
from hashlib import blake2b
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import anyk
from anyk.client.mesh_folder import NODE_FILE, MeshFolder
from anyk.common.atomic_write import write_file
from anyk.common.config.schema import RULINGS_FILE, NodeConfig, load, read_rulings
from anyk.common.tables.text import read_text
from anyk.deploy.provision.folder import write_config, write_rulings


def service_name(node: str) -> str:
    """A name that DNS, Docker and Ansible all accept, whatever the id is."""
    if re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", node) and len(node) <= 40:
        return f"node-{node}"
    readable = "-".join(re.findall(r"[a-z0-9]+", node.lower()[:30])) or "x"
    return f"node-{readable}--{blake2b(node.encode(), digest_size=4).hexdigest()}"


def source_checkout() -> Path | None:
    """Where this anyk's source is, if it runs from there or pip installed it from there."""
    for root in (Path(anyk.__file__).resolve().parents[1], _installed_from()):
        if root and (root / "setup.py").is_file() and (root / "Dockerfile").is_file():
            return root
    return None


def _installed_from() -> Path | None:
    """The folder that pip installed anyk from, as PEP 610 records it."""
    try:
        origin = json.loads(metadata.distribution("anyk").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        return None
    return Path(unquote(urlsplit(origin["url"]).path)) if "dir_info" in origin else None


def write_bundle(
    mesh: MeshFolder, node: str, folder: Path, addresses: Mapping[str, str], **changes: Any
) -> None:
    """`changes` are fields of NodeConfig."""
    home, config = mesh.folder_of(node), load(NodeConfig, mesh.config_file(node))
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    written = {NODE_FILE, RULINGS_FILE}
    write_rulings(folder, read_rulings(home))

    def copy(file: Path, name: str) -> Path:
        write_file(folder / name, read_text(home / file), mode=0o600)
        written.add(name)
        return Path(name)

    if mqtt := changes.pop("mqtt", config.mqtt):
        files = {name: getattr(mqtt, name) for name in ("password_file", "ca_file", "cert_file")}
        copied = {name: copy(file, f"mqtt_{name}") for name, file in files.items() if file}
        mqtt = mqtt.model_copy(update=copied)
    neighbors = [
        peer.model_copy(update={"address": addresses[peer.id]}) for peer in config.neighbors
    ]
    key_file = copy(config.key_file, "node.key")
    changes |= {"key_file": key_file, "pid_file": None, "mqtt": mqtt, "neighbors": neighbors}
    write_config(folder / NODE_FILE, config.model_copy(update=changes))
    for stale in (path for path in folder.iterdir() if path.name not in written):
        stale.unlink()
