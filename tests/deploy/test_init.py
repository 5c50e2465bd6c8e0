import pytest

from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.schema import NodeConfig, load
from anyk.common.errors import InputError
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring, within_radius
from support.live import anyk


def test_layouts():
    assert grid(3, 2).neighbors["2"] == ("1", "3", "5")
    assert ring(5).neighbors["1"] == ("2", "5")
    assert random_geometric(50, None, 3) == random_geometric(50, None, 3)
    assert len(random_geometric(50, None, 3).parts()) == 1
    line = within_radius({"a": (0.1, 0, 0), "b": (0.4, 0, 0), "c": (0.4, 0, 9)}, 0.3)
    assert line.parts() == [["a", "b"], ["c"]]


@pytest.mark.parametrize(("sources", "enough"), [(None, 7), (4, 4), (12, 7)])
def test_the_default_m(sources, enough):
    assert draw_up(grid(5, 4), source_count=sources).parameters.any == enough


def test_init_says_what_it_survives_and_costs(tmp_path):
    said = anyk("init", tmp_path / "mesh", "--grid", "5x4", "--any", 7).stdout.decode()
    assert "any 7 of 20 nodes return every reading" in said
    assert "2.9 times the compacted readings" in said
    assert b"not an empty folder" in anyk("init", tmp_path / "mesh", "--ring", 3, status=2).stderr
    assert {key.stat().st_mode & 0o777 for key in tmp_path.rglob("*.key")} == {0o600}
    mesh = MeshFolder(tmp_path / "mesh")
    for node, member in mesh.members.items():
        config = mesh.config_file(node).read_text()
        named = {other for other, each in mesh.members.items() if each.address in config}
        assert named == {node, *member.neighbors}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give one layout"),
        ("--grid 5", "not a size such as 5x4"),
        ("--grid 0x3", "1 to 100,000 nodes"),
        ("--grid 2x2 --any 5", "more than the 4 connected nodes"),
        ("--grid 2x2 --sources 9", "'9', which is not a node"),
        ("--grid 2x2 --scheme raid", "choose from slices, dec"),
        ("--grid 2x2 --epoch soon", "not a duration"),
        ("--random 30 --radius 0.01", "use a larger one"),
        ("--positions nowhere.txt --radius 1", "cannot read nowhere.txt"),
    ],
)
def test_bad_flags_get_one_line_and_leave_nothing(tmp_path, flags, message):
    said = anyk("init", tmp_path / "mesh", *flags.split(), status=2).stderr.decode()
    assert message in said
    assert said.count("\n") == 1
    assert not (tmp_path / "mesh").exists()


def test_ids_never_leave_the_mesh_folder(make_mesh):
    mesh = make_mesh(
        Topology.of(dict.fromkeys(["../x", "..", "a: b"]), [("../x", ".."), ("..", "a: b")])
    )
    assert {mesh.folder_of(node).resolve().parent for node in mesh.members} == {mesh.path / "nodes"}
    mesh.up().run("send", "-", "--node", "../x", "--wait", stdin=b"hello")
    assert mesh.collect("a: b") == [b"hello"]


def test_a_mistyped_key_gets_a_suggestion(make_mesh):
    file = make_mesh(grid(1, 1)).config_file("1")
    file.write_text(file.read_text().replace("hello_s", "helo_s"))
    with pytest.raises(InputError, match=r"tuning\.helo_s: no such setting; did you mean hello_s"):
        load(NodeConfig, file)
