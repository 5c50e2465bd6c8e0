import json

import pytest

from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.deploy.layout.graph_files import read_graph, read_links
from support.layouts import REAL_LAYOUTS
from support.live import anyk

PLACES = dict.fromkeys("1234", (0.0, 0.0))


@pytest.fixture
def read(tmp_path):
    def read_text(reader, content, *arguments):
        (tmp_path / "file").write_text(content if isinstance(content, str) else json.dumps(content))
        with TextFile(tmp_path / "file") as file:
            return reader(file, *arguments), file.notes

    return read_text


@pytest.mark.parametrize(
    "content",
    [
        "1 2 0.9\n2 1 0.2\n2 3 0.9\n3 2 0.1\n3 4 1\n4 3\n1 1 1\n0 1 1",
        "Survey\nPDR;Receiver;Sender\n90%;2;1\n0,2;1;2\n1;1;0\n0,9;3;2",
    ],
)
def test_a_link_must_be_good_both_ways(read, content):
    topology, notes = read(read_links, content, PLACES, 0.2)
    assert topology.parts() == [["1", "2"], ["3"], ["4"]]
    assert any(note.endswith("do not list: 0") for note in notes)


def test_a_row_whose_quality_is_missing_is_named(read):
    topology, notes = read(read_links, "1,2,0.9\n2,1,0.9\n2,3,n/a\n3,2,\n", PLACES, None)
    assert topology.neighbors["2"] == ("1",)
    assert notes[-1].endswith("line 3: left out a row without a quality, and 1 more like it")


def test_rows_without_qualities_are_links(read):
    topology, _ = read(read_links, "one,other\n1,2\n2,3", PLACES, None)
    assert topology.neighbors["2"] == ("1", "3")
    with pytest.raises(InputError, match="no column of qualities"):
        read(read_links, "1,2", PLACES, 0.5)


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ([{"id": 0, "x": 1, "y": "2,5"}, {"id": 1}], [(1, 2.5), None]),
        ([{"pos": [1, 2]}, {"position": {"x": 3, "y": 4}}], [(1, 2), (3, 4)]),
        (
            [
                {"id": "0", "properties": {"location": {"lat": 60, "lng": 10}}},
                {"id": 1.0, "Latitude": 60.001, "lon": 10},
            ],
            [(0, 0), (0, 111.195)],
        ),
        (None, [None, None]),
    ],
)
@pytest.mark.parametrize("key", ["links", "edges"])
def test_graphs(read, key, nodes, expected):
    topology, _ = read(read_graph, {"nodes": nodes, key: [{"source": 0, "target": "1"}]})
    assert topology.neighbors == {"0": ("1",), "1": ("0",)}
    assert list(topology.positions.values()) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ([], "is no graph"),
        ({"nodes": ["a"], "links": [{"source": "a", "target": "b"}]}, "link 1 names 'b'"),
        ({"nodes": ["a"], "links": [{"source": "a"}]}, "link 1 lacks an end"),
        ({"nodes": ["a", "a"], "links": []}, "node 2 repeats"),
        ({"nodes": [{"id": "a", "x": 1}], "links": []}, "not a pair of coordinates"),
        ({"nodes": [{"id": "a", "lat": 100, "lon": 1}], "links": []}, "on Earth"),
    ],
    ids=range(8),
)
def test_bad_graphs(read, content, message):
    with pytest.raises(InputError, match=message):
        read(read_graph, content)


@pytest.mark.parametrize(
    ("name", "parts", "located"),
    [
        ("Intel lab, links from 0.2", [53, 1], 54),
        ("IoT-LAB Grenoble, 1.5 m", [250], 250),
        ("Freifunk Leipzig", [210], 173),
        ("Ninux Roma", [141, 6], 0),
    ],
)
def test_real_layouts(name, parts, located):
    topology = REAL_LAYOUTS[name]()
    assert list(map(len, topology.parts())) == parts
    assert sum(map(bool, topology.positions.values())) == located


def test_init_names_the_parts_that_are_cut_off(tmp_path):
    graph = {"nodes": list("abcd"), "links": [{"source": "b", "target": x} for x in "cd"]}
    (tmp_path / "graph.json").write_text(json.dumps(graph))
    said = anyk("init", tmp_path / "mesh", "--graph", tmp_path / "graph.json").stdout
    assert b"Cut off   1 node (a)" in said


def test_a_link_that_was_measured_many_times_counts_by_its_mean(read):
    rows = "1,2,0.1\n1,2,0.7\n2,1,0\n2,1,0.9\n2,3,0.6\n2,3,0.1\n3,2,1\n"
    assert read(read_links, rows, PLACES, 0.4)[0].parts() == [["1", "2"], ["3"], ["4"]]
