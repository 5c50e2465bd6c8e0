"""Writes amended parameters into a mesh folder."""

from typing import Any

from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.common.config.amendment import AMENDED
from anyk.common.config.settings import Parameters
from anyk.deploy.provision.folder import editing
from anyk.deploy.targets import local


def amended_settings(parameters: Parameters) -> dict[str, Any]:
    changes = parameters.model_dump(include=set(AMENDED), exclude_none=True)
    if parameters.any_follows_size:
        del changes["any"], changes["any_follows_size"]
    return changes


def record_parameters(mesh: MeshFolder, parameters: Parameters) -> None:
    """In mesh.toml, and then in the nodes' configs, for cards that start blank and alone."""
    changes = amended_settings(parameters)
    files = [mesh.path / MESH_FILE, *map(mesh.config_file, mesh.members)]
    with local.turn(mesh):
        for file in (file for file in files if file.exists()):
            with editing(file) as content:
                section = content.setdefault("mesh", {})
                section |= changes
                if section.get("storage_count", parameters.any) < parameters.any:
                    section["storage_count"] = parameters.any
    mesh.reload()
