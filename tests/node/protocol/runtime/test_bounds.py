import gc

from anyk.common.data.rows import Block
from anyk.common.storage import pages
from anyk.common.storage.pages import digests_of
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.runtime.bounds import Recent
from support.simulated import Sim


def test_recent_keeps_the_latest_keys_and_at_most_twice_as_many():
    recent = Recent(10, 600)
    for key in range(95):
        recent.add(key, 0)
        kept = [each for each in range(95) if each in recent]
        assert kept[-10:] == list(range(key + 1))[-10:]
        assert len(kept) <= 20


def test_recent_keeps_a_key_for_its_time_and_then_lets_go():
    recent = Recent(1000, 10)
    for now in range(100):
        recent.add(now, now)
        assert all(key in recent for key in range(max(0, now - 10), now + 1))
        assert now - 21 not in recent


def test_a_listing_holds_the_rows_of_one_generation_at_a_time(monkeypatch):
    sim, held = Sim(grid(2, 1)), []
    for _ in range(6):
        sim.send()

    def counting(blocks):
        held.append({each.generation for each in gc.get_objects() if isinstance(each, Block)})
        return digests_of(blocks)

    monkeypatch.setattr(pages, "digests_of", counting)
    gc.collect()
    others = {each.generation for each in gc.get_objects() if isinstance(each, Block)}
    listing = pages.read_listing(sim.machines["1"].disk, range(1, 7), None)
    assert len(listing.digests) == 6
    assert [each | others for each in held] == [{at} | others for at in range(1, 7)]
