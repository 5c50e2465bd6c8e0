"""`send --new-only`, and the warning of a plain send, on a simulated mesh."""

from collections import Counter
from contextlib import closing
from itertools import accumulate, count, permutations
from pathlib import Path
from random import Random
from unittest.mock import Mock

import pytest

from anyk.client.feeding import Sorter
from anyk.client.sending import overlap
from anyk.client.sending.once import Input, Sending
from anyk.client.sending.placing import outline
from anyk.client.upload import Upload
from anyk.common.data.samples import Samples
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.tracks import DIGESTS, TRACKS, Place
from anyk.common.wire.requests import Append, ListTracks, Stored, TrackList
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.intake.tracks import TrackStore
from anyk.node.protocol.node import Node
from support.simulated import Sim


def dated(first, stop, form="2030-01-01 {h:02}:{m:02}:{s:02},21.5"):
    return [
        form.format(h=n // 3600, m=n // 60 % 60, s=n % 60, epoch=1893456000 + n)
        for n in range(first, stop)
    ]


def drifting(length, seed):
    """A thermometer that writes no time."""
    steps = Random(seed).choices([-1, 0, 1], [1, 8, 1], k=length)
    return [f"{21.5 + abs(level % 40 - 20) / 10:.1f}" for level in accumulate(steps)]


class Site:
    def __init__(self, folder, **tuning):
        self.sim = Sim(grid(2, 1), any=1)
        if tuning:
            self.sim.retune(["1"], **tuning)
        self._folder, self._tokens = folder, count()

    def file(self, name, rows):
        (self._folder / name).write_text("".join(f"{row}\n" for row in rows))
        return str(self._folder / name)

    def send(self, *paths, new_only=True, topic="", by=None, token=None):
        """Returns how many rows were stored, or for a plain send, how many were repeats."""
        sorter = Sorter(self.sim, None if by else "1", by, pytest.fail, topic)
        inputs, repeats = [Input(path, None) for path in paths], []
        for each in inputs if new_only else ():
            with each.open() as text:
                each.outlines = outline(sorter.rows(text))

        async def work():
            with closing(Upload(self.sim, token or next(self._tokens), 5)) as self.upload:
                sending = Sending(self.upload, sorter, 5, lambda *_: None)
                if new_only:
                    await sending.send_new(inputs)
                else:
                    await sending.send_every_row(inputs, lambda _, number: repeats.append(number))

        self.sim.run(work())
        return self.upload.stored if new_only else sum(repeats)

    def stored(self):
        self.sim.world.run_for(30)
        return Counter(data.decode() for _, data in self.sim.collect("1")[0].elements())


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(
    "rows",
    [dated(0, 600), drifting(600, 1), [f"count {n}" for n in range(600)]],
    ids=["dated", "drifting", "counted"],
)
def test_files_that_overlap_in_any_order_store_each_row_once(tmp_path, rows):
    for order in permutations([(0, 300), (150, 450), (300, 600)]):
        site = Site(tmp_path)
        for first, stop in [*order, (100, 500), (0, 600)]:
            site.send(site.file(f"from{first}to{stop}", rows[first:stop]))
        assert site.stored() == Counter(rows), order


@pytest.mark.parametrize(
    "form",
    [
        "2030-01-01T{h:02}:{m:02}:{s:02}Z 21.5",
        "01.01.2030;{h:02}:{m:02}:{s:02};21.5",
        "1/1/30 {h}:{m:02}:{s:02} 21.5",
        "Jan  1 {h:02}:{m:02}:{s:02} 21.5",
        "20300101{h:02}{m:02}{s:02} 21.5",
        '{{"t": {epoch}000, "c": 21.5}}',
    ],
)
def test_rows_with_times_are_known_in_any_order(site, form):
    rows = dated(0, 40, form)
    site.send(site.file("a", rows[::2]))
    assert site.send(site.file("b", rows[::-1])) == 20
    assert site.stored() == Counter(rows)


def test_a_file_in_reverse_takes_a_few_searches_and_not_one_a_row(site, monkeypatch):
    site.send(site.file("a", dated(0, 200)))
    monkeypatch.setattr(overlap, "_longest_match", search := Mock(wraps=overlap._longest_match))
    assert site.send(site.file("b", dated(0, 200)[::-1])) == 0
    assert search.call_count <= 4


def test_equal_rows_are_counted(site):
    row, other = dated(0, 2)
    site.send(site.file("a", [row, other, row]))
    assert site.send(site.file("b", [row, row, row])) == 1
    assert site.send(site.file("c", [row, row, other, row])) == 0


def test_a_file_of_one_value_is_known_only_as_itself(site):
    assert site.send(site.file("rain", ["0"] * 2)) == 2
    assert site.send(site.file("rain", ["0"] * 3)) == 1
    assert site.send(site.file("rain", ["0"] * 3)) == 0
    assert site.send(site.file("next day", ["0"] * 3)) == 3


@pytest.mark.parametrize(
    "day",
    [
        lambda seed: drifting(500, seed),
        lambda seed: ["open", "closed"] * (50 + seed),
        lambda seed: [f"1500000001,{value}" for value in drifting(200, seed)],
        lambda seed: ["no answer", *dated(9 * seed, 9 * seed + 9), "no answer"],
    ],
    ids=["drifting", "alternating", "serial number", "among dated rows"],
)
def test_rows_that_merely_look_alike_are_all_stored(site, day):
    for seed in range(12):
        assert site.send(site.file(f"day{seed}", day(seed))) == len(day(seed))


@pytest.mark.parametrize(
    "form", ["1534567890,{v}", "153456789{n},{v}", "192.168.1.20:502,{v}", "A4:C1:38:0B Hum {v}"]
)
def test_serial_numbers_and_addresses_are_no_times(site, form):
    rng = Random(1)
    rows = [form.format(n=n % 2, v=round(rng.gauss(45, 4), 1)) for n in range(600)]
    assert site.send(site.file("day", rows[:540])) == 540
    assert site.send(site.file("hour", rows[540:])) == 60


def test_a_rotated_file_and_the_current_one_go_in_one_command(site, tmp_path):
    rows = ["time,celsius", *dated(0, 30)]
    site.send(site.file("log", rows[:11]))
    site.file("log", rows[:21])
    (tmp_path / "log").rename(tmp_path / "log.1")
    current = site.file("log", rows[:1] + rows[18:])
    site.send(current, f"{current}.1", current)
    found = site.stored()
    assert found.pop(rows[0]) in (1, 2)
    assert found == Counter(rows[1:])


def test_a_topic_makes_equal_rows_different_readings(site):
    path = site.file("a", dated(0, 5))
    assert [site.send(path, topic=topic) for topic in ("attic", "cellar", "attic")] == [5, 5, 0]


def test_a_plain_send_stores_every_row_and_counts_the_repeats(site):
    assert site.send(site.file("a", dated(0, 30)), new_only=False) == 0
    assert site.send(site.file("b", dated(20, 40)), new_only=False) == 10
    assert site.stored().total() == 50
    assert site.send(site.file("c", dated(0, 45))) == 5


def test_several_files_resume_under_one_token(site):
    paths = [site.file(name, [f"{n % 2 + 1},{name}{n}" for n in range(10)]) for name in "ab"]
    site.sim.stop(["2"])
    site.send(*paths, new_only=False, by="1", token=77)
    assert (site.upload.stored, site.upload.given) == (10, 20)
    site.sim.start(["2"])
    assert site.send(*paths, new_only=False, by="1", token=77) == 0
    assert site.send(*paths, by="1") == 0
    assert sorted(site.stored().values()) == [1] * 20


def test_a_source_remembers_through_power_cuts_and_compaction_but_not_without_its_disk(site):
    site.send(site.file("a", dated(0, 20)))
    site.sim.stop(["1"])
    site.sim.start(["1"])
    site.sim.world.run_for(3 * 3600)
    assert site.send(site.file("b", dated(10, 30))) == 10
    site.sim.renew(["1"])
    assert site.send(site.file("b", dated(10, 30))) == 20


def test_a_source_that_is_down_holds_up_no_other(site):
    path = site.file("a", [f"{n % 2 + 1},{row}" for n, row in enumerate(dated(0, 10))])
    site.sim.stop(["2"])
    assert (site.send(path, by="1"), site.upload.given) == (5, 10)
    site.sim.start(["2"])
    assert site.send(path, by="1") == 5


def test_a_source_of_format_1_is_named(site, monkeypatch):
    describe = Node.describe

    def as_format_1(*arguments):
        description = describe(*arguments)
        description.any_now = 0
        return description

    monkeypatch.setattr(Node, "describe", as_format_1)
    path = site.file("a", dated(0, 5))
    assert site.send(path) == 0
    assert "node 1 runs an older anyk" in site.upload.failures[0]
    site.send(path, new_only=False)
    assert (site.upload.stored, site.upload.failures) == (5, [])


def test_a_grown_file_costs_no_digests_and_outlasts_them(tmp_path, monkeypatch):
    site, rows = Site(tmp_path, store_bytes=2**19), dated(0, 12_000)
    monkeypatch.setattr(TrackStore, "find", lambda *_: pytest.fail("digests were fetched"))
    for night in range(1, 7):
        assert site.send(site.file("log", rows[: 2000 * night])) == 2000
        site.sim.world.run_for(30)
    pages = DIGESTS.items(site.sim.machines["1"].disk, pytest.fail)
    assert 0 < sum(len(page) for _, page in pages) <= 2**19 / 16


def test_the_oldest_tracks_go_and_small_pages_merge(tmp_path):
    sim = Site(tmp_path, store_bytes=2**19).sim
    for token in range(1, 201):
        sim.call("1", Append(token, 0, Samples([b"x"]), place=Place(token)), Stored)
    for offset in range(300):
        sim.call("1", Append(0, offset, Samples([b"x"]), place=Place()), Stored)
    tracks = sim.call("1", ListTracks(), TrackList).tracks
    assert [track.id for track in tracks] == [*range(74, 201), 0]
    keys = list(DIGESTS.keys(sim.machines["1"].disk))
    assert {track for track, _ in keys} == {track.id for track in tracks}
    assert [position for track, position in keys if track == 0] == [0, 128, *range(256, 300)]


@pytest.mark.parametrize("table", [TRACKS, DIGESTS])
def test_damaged_records_cost_repeats_and_no_row(site, table):
    site.send(site.file("a", dated(0, 20)))
    disk = site.sim.machines["1"].disk
    table.spoil(disk, table.first_key(disk))
    site.sim.call("1", Append(99, 0, Samples([b"syncs the damage"])), Stored)
    site.sim.stop(["1"])
    site.sim.start(["1"])
    assert site.send(site.file("b", dated(10, 30))) == 20
    assert len(list(DIGESTS.keys(site.sim.machines["1"].disk))) == 1


def test_of_two_sends_of_the_same_new_rows_one_is_refused(site):
    rows, place = Samples([b"a", b"b"]), Place(5, is_exclusive=True)
    for _ in range(2):
        site.sim.call("1", Append(1, 0, rows, place=place), Stored)
    with pytest.raises(RefusedError, match="another send"):
        site.sim.call("1", Append(2, 0, rows, place=place), Stored)


def test_a_first_send_makes_no_outline(site, monkeypatch):
    monkeypatch.setattr(overlap.Outline, "add", Mock(side_effect=AssertionError))
    assert site.send(site.file("a", dated(0, 50)), new_only=False) == 0


@pytest.mark.parametrize(("then", "repeats"), [(dated(0, 90), 50), (None, 0)])
def test_a_file_may_grow_or_go_before_its_repeats_are_counted(site, monkeypatch, then, repeats):
    site.send(site.file("a", dated(0, 90)))
    path, finish = site.file("b", dated(0, 50)), Upload.finish
    remove = Path(path).unlink

    async def change(upload):
        await finish(upload)
        site.file("b", then) if then else remove()

    monkeypatch.setattr(Upload, "finish", change)
    assert site.send(path, new_only=False) == repeats
