import itertools
import pickle
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from random import Random

import numpy
import pandas
import pytest

import anyk
from anyk import blocking
from anyk.client import upload
from anyk.deploy.layout.topology import grid

NOON = datetime(2026, 3, 1, 12, 0, 0, 250_000, tzinfo=UTC)
NOON_US = 1_772_366_400_250_000


@pytest.fixture
def mesh():
    return anyk.simulate(anyk.Design(grid=(2, 2), any=2, packet_bytes=4096))


def held(mesh, **query):
    found = mesh.collect(**query)
    assert found.is_complete
    return sorted(found.readings, key=lambda each: (each.source, each.sequence))


@pytest.fixture
def fail_midway(mesh, monkeypatch):
    """Source 1 loses its power once it has stored two small batches."""
    monkeypatch.setattr(upload, "_BATCH_BYTES", 5000)
    send_batch, batches = upload.Upload._send_batch, itertools.count(1)

    async def then_fail(self, feed):
        await send_batch(self, feed)
        if feed.client.node == "1" and next(batches) == 2:
            mesh._world.machines["1"].cut_power()

    monkeypatch.setattr(upload.Upload, "_send_batch", then_fail)


def test_every_kind_of_time_is_kept_to_the_microsecond(mesh):
    times = [
        NOON,
        NOON.replace(tzinfo=None),
        NOON.astimezone(timezone(timedelta(hours=-7))),
        "2026-03-01 12:00:00.25",
        "2026-03-01t13:00:00.25+01:00",
        NOON.timestamp(),
        Decimal("1772366400.25"),
        numpy.float64(NOON.timestamp()),
        numpy.datetime64("2026-03-01T12:00:00.250000999"),
        pandas.Timestamp("2026-03-01 13:00:00.25", tz="Europe/Rome"),
    ]
    mesh.send("1", ["x"] * len(times), time=times)
    for one in times:
        mesh.send("1", ["x", "y"], time=one)
    mesh.send("1", "last", time=numpy.array(NOON.timestamp()), wait=True)
    assert [each.time_us for each in held(mesh)] == [NOON_US] * (3 * len(times) + 1)


def test_a_query_takes_the_times_that_a_send_does(mesh):
    mesh.send("1", ["early", "late"], time=[NOON - timedelta(microseconds=1), NOON], wait=True)
    in_rome = (
        numpy.datetime64("2026-03-01T13:00:00.25"),
        datetime.fromisoformat("2026-03-01 13:00:00.25"),
    )
    for since in (NOON, NOON.timestamp(), pandas.Timestamp(NOON), *in_rome):
        found = held(mesh, since=since, until=date(2026, 3, 2), timezone="Europe/Rome")
        assert [each.data for each in found] == [b"late"]


def test_columns_of_times_go_by_position_and_may_be_old(mesh):
    stamps = pandas.to_datetime(["1969-12-31 23:59:59", "1970-01-01 00:00:02"])
    times = {
        "1": pandas.Series(stamps, index=[1, 0]),
        "2": stamps.to_numpy(),
        "3": (each for each in [-1, numpy.int32(2)]),
        "4": [date(1, 1, 1), "9999-12-31T23:59:59.999999"],
    }
    mesh.send_each(dict.fromkeys(times, ("a", "b")), time=times, topic="mote/9", wait=True)
    ends = [-62_135_596_800_000_000, 253_402_300_799_999_999]
    assert [each.time_us for each in held(mesh, topics="mote/9")] == [
        -(10**6),
        2 * 10**6,
    ] * 3 + ends


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"time": pandas.NaT}, "time is missing"),
        ({"time": pandas.to_datetime([NOON, None])}, r"time\[1\] is missing"),
        ({"time": numpy.array(["2026", "NaT"], "datetime64[ns]")}, r"time\[1\] is missing"),
        ({"time": pandas.Series([1, None], dtype="Int64")}, r"time\[1\] is <NA>"),
        ({"time": [1, float("nan")]}, "is missing"),
        ({"time": [1, None]}, "is missing"),
        ({"time": [1]}, "has 1 for 2 readings"),
        ({"time": itertools.count()}, "has more for 2 readings"),
        ({"time": NOON_US // 1000}, "outside the years 1 to 9999; a number is taken as seconds"),
        ({"time": float("inf")}, "outside the years"),
        ({"time": 10**400}, "outside the years"),
        ({"time": numpy.datetime64(2**64 // 10**6, "s")}, "outside the years"),
        ({"time": "0001-01-01T00:00+01:00"}, "outside the years"),
        ({"time": "1701011200123"}, "not a datetime"),
        ({"time": "01/03/2026"}, "not a datetime"),
        ({"time": "2h"}, "not a datetime"),
        ({"time": True}, "not a datetime"),
        ({"time": {1, 2}}, "not a datetime"),
        ({"time": numpy.timedelta64(1, "s")}, "not a datetime"),
        ({"time": {"1": 0}}, "nothing for source '2'"),
        ({"topic": "\0part"}, "NUL"),
        ({"resume": 7}, "a token is text"),
        ({"resume": ""}, "cannot be empty"),
        ({"data": ["x"]}, "maps each source"),
        ({"data": {"1": pandas.DataFrame({"a": ["1"]})}}, "not DataFrame"),
        ({"data": {"1": "x", "2": bytes(4096)}, "resume": "mine"}, "needs a time"),
    ],
)
def test_bad_input_stores_nothing(mesh, keywords, cause):
    with pytest.raises(anyk.InputError, match=cause):
        mesh.send_each(**{"data": {"1": ["a", "b"], "2": ["c", "d"]}} | keywords)
    assert mesh.status().pending == 0


@pytest.mark.usefixtures("fail_midway")
def test_a_failed_send_is_resumed_with_its_token(mesh):
    rows = [b"%d" % number for number in range(1000)]
    data = {"1": rows, "2": rows}
    with pytest.raises(anyk.SendError, match=r"`up\(\)`.* of the 2,000 .*resume='anyk-") as failed:
        mesh.send_each(data)
    error = pickle.loads(pickle.dumps(failed.value))
    assert 0 < error.stored["1"] < error.stored["2"] == 1000
    mesh.up()
    # Even where the difference is in what has not been sent yet.
    with pytest.raises(anyk.InputError, match="other input"):
        mesh.send("1", [*rows[:-1], b"other"], resume=error.token)
    mesh.send_each(data, resume=error.token, wait=True)
    assert [each.data for each in held(mesh)] == rows * 2


@pytest.mark.parametrize(
    "change",
    [
        {"data": ["a", "c"]},
        {"data": ["a"]},
        {"data": ["a", "b", "c"]},
        {"topic": "other"},
        {"time": 6},
        {"time": None},
    ],
)
def test_a_chosen_token_stands_for_one_input(mesh, change):
    call = {"data": ["a", "b"], "topic": "t", "time": 5, "resume": "März"}
    mesh.send("1", **call)
    with pytest.raises(anyk.InputError, match="node 1 has other input under the token 'März'"):
        mesh.send("1", **call | change)
    mesh.send("1", **call, wait=True)
    assert [(r.data, r.topic, r.time_us) for r in held(mesh)] == [
        (b"a", "t", 5 * 10**6),
        (b"b", "t", 5 * 10**6),
    ]


@pytest.mark.usefixtures("fail_midway")
@pytest.mark.parametrize("topic", [None, "camera"])
def test_large_readings_are_resumed_in_the_middle(mesh, topic):
    image = Random(1).randbytes(30_000)
    data = [b"before", image, image, b"after"]
    with pytest.raises(anyk.SendError, match="1 of the 4 readings") as failed:
        mesh.send("1", data, topic=topic)
    mesh.up()
    mesh.send("1", data, topic=topic, resume=failed.value.token, wait=True)
    mesh.destroy("1", "2")
    assert [(each.topic, each.data) for each in held(mesh)] == [(topic, each) for each in data]


def test_a_node_knows_its_tokens_after_a_restart(make_mesh):
    folder = make_mesh(grid(1, 1))
    data = [b"small", Random(2).randbytes(200_000)]
    for _ in range(2):
        with blocking.Node(folder.config_file("1")) as node:
            node.send(data, time=[NOON, 0], resume="today", wait=True)
            found = held(blocking.Mesh(folder.path))
        assert [(each.data, each.time_us) for each in found] == [(data[0], NOON_US), (data[1], 0)]
