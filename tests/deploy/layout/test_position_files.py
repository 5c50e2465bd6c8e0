import json

import pytest

from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.deploy.layout.position_files import read_positions
from support.live import anyk

METRES = {"a": (0, 0), "b": (111.195, 111.195)}
DEGREES = "a,60,10\nb,60.001,10.002\n"


@pytest.fixture
def read(tmp_path):
    def read_text(content, *arguments):
        (tmp_path / "file").write_text(content if isinstance(content, str) else json.dumps(content))
        with TextFile(tmp_path / "file") as file:
            return read_positions(file, *arguments), file.notes

    return read_text


@pytest.mark.parametrize(
    "content",
    [
        [{"id": "a", "x": 1.5, "y": 2}, {"id": "b", "x": 3, "y": -4}],
        [{"Name": "a", "X": "1,5", "Y": "2"}, {"Name": "b", "X": " 3 ", "Y": "-4.0"}],
        [["a", "1.5", 2], ["b", 3, -4]],
        {"a": [1.5, 2], "b": {"x": 3, "y": -4}},
        {"site": "lab", "motes": [{"id": "a", "pos": [1.5, 2]}, {"id": "b", "pos": [3, -4]}]},
        '{"node_id": "a", "x": 1.5, "y": 2}\n{"node_id": "b", "x": 3, "y": -4}\n',
    ],
    ids=range(6),
)
def test_positions_in_json(read, content):
    assert read(content)[0] == {"a": (1.5, 2), "b": (3, -4)}


def test_heights_and_unplaced_nodes_in_json(read):
    nodes = [{"id": 1, "x": 1, "y": 2, "alt": "3"}, {"id": 2, "x": 1, "y": 2}, {"id": 3}]
    assert read(nodes)[0] == {"1": (1, 2, 3), "2": (1, 2, 0), "3": None}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"id": 1, "x": 1', "not valid JSON"),
        ([], "lists no nodes"),
        ([{"id": 1, "u": 1, "v": 2}], "lists no nodes with x and y"),
        ([{"id": 1, "x": "one", "y": 2}], "not a pair of coordinates"),
        ([["a", 1, 2], ["a", 3, 4]], "repeats the id"),
    ],
    ids=range(5),
)
def test_bad_json(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "names",
    [
        "GPS_Lat,GPS_Lon",
        "decimalLatitude,decimalLongitude",
        "location.lat,location.lng",
        "Latitude [°N],Longitude [°E]",
        "lat_deg,long_deg",
        "LATITUDE N/S,LONGITUDE E/W",
        "纬度,经度",
    ],
)
def test_degrees_by_their_usual_names(read, names):
    assert read(f"id,{names}\n{DEGREES}", 50)[0] == METRES
    keys = ["id", *names.split(",")]
    assert (
        read([dict(zip(keys, row.split(","), strict=True)) for row in DEGREES.split()])[0] == METRES
    )


def test_geojson_has_the_longitude_first(read):
    features = [
        {"properties": {"name": name}, "geometry": {"type": "Point", "coordinates": at}}
        for name, at in (("a", [10, 60]), ("b", [10.002, 60.001]))
    ]
    assert read({"type": "FeatureCollection", "features": features})[0] == METRES


@pytest.mark.parametrize(
    "content", [DEGREES, f"id,phi,lambda\n{DEGREES}", {"a": [60, 10], "b": [60.001, 10.002]}]
)
def test_what_looks_like_degrees_gets_a_question(read, content):
    with pytest.raises(InputError, match="are these coordinates degrees"):
        read(content, 50)
    assert read(content, 50, "lat-lon")[0] == METRES
    assert read(content, 50, "lon-lat")[0]["b"] == (109.506, 222.39)
    assert read(content, 50, "plane")[0]["b"] == (60.001, 10.002)


@pytest.mark.parametrize(
    ("content", "radius"),
    [
        (DEGREES, 0.01),
        ("a 21.5 23\nb 24.5 20", 50),
        ("a 0.12345 0.5\nb 0.9 0.12345", 2),
        ("a 1.23456 2\nb 40 30.12345", 1000),
        ("a 500000.123 10\nb 500000.456 10", 50),
    ],
)
def test_other_coordinates_get_none(read, content, radius):
    assert read(content, radius) == (read(content)[0], [])


def test_x_and_y_are_taken_at_their_word_with_a_note(read):
    positions, (note,) = read(f"id,x,y\n{DEGREES}", 50)
    assert positions["a"] == (60, 10)
    assert "degrees" in note


def test_init_takes_the_answer_as_a_flag(tmp_path):
    (tmp_path / "places").write_text(DEGREES + "far,60.1,10\n")
    flags = "--positions", tmp_path / "places", "--radius", 200, "--coordinates", "lat-lon"
    assert b"Cut off   1 node (far)" in anyk("init", tmp_path / "mesh", *flags).stdout
