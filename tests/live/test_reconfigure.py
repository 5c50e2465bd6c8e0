import json
import shutil
from pathlib import Path

from anyk.deploy.provision.folder import move_nodes
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from support.live import LiveMesh

FORMAT_1 = Path(__file__).parent.parent / "stored" / "format-1"


def test_a_mesh_of_format_1_moves_to_slices_and_keeps_its_comments(tmp_path):
    mesh = LiveMesh(shutil.copytree(FORMAT_1, tmp_path / "mesh"))
    for file in (mesh.path / "mesh.toml", mesh.config_file("1")):
        file.write_text(file.read_text().replace("\nany = 2", "\n# Ask first.\nANY = 2  # Of 3."))
    try:
        move_nodes(mesh, dict(zip(mesh.members, free_addresses(3), strict=True)))
        mesh.up().send([b"3 before"], "--wait")
        before = mesh.collect("1")
        flags = "--scheme", "slices", "--any", 1, "--compact-after", "1h", "--wait", "--json"
        result = json.loads(mesh.run("reconfigure", *flags).stdout)
        assert (result["unconfirmed"], result["packets_left"]) == ([], {})
        mesh.run("compact")
        mesh.send([b"3 then"], "--wait")
        state = mesh.status()
        assert (state["scheme"], state["any"], state["any_now"]) == ("slices", 1, 1)
    finally:
        local.kill(mesh, mesh.members)
    for file in (mesh.path / "mesh.toml", mesh.config_file("1")):
        assert "\n# Ask first.\nANY = 1  # Of 3.\n" in file.read_text()
    assert mesh.collect(disks="2") == sorted([*before, b"3 then"])
