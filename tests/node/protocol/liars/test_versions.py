"""A member's rows name a version of a packet that its source never signed."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from anyk.client.update import update_readings
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.data.packets import Packet
from anyk.common.data.rows import Block
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


@pytest.mark.parametrize("is_solvable", [True, False])
@pytest.mark.parametrize("scheme", ["ltcds1", "ltcds2"])
def test_an_invented_version_hides_no_packet_and_blocks_no_update(scheme, is_solvable, tmp_path):
    sim = Sim(grid(4, 4), scheme=scheme, sources=["1", "2", "3"], options={"walk": 8})
    sim.send()
    (real,) = sim.machines["1"].node.scheme.shelf.own(1)
    row, other = (Block.plain(Packet(replace(real.id, version=v), 1, bytes(8))) for v in (99, 98))
    sim.machines["16"].node.scheme.shelf.append(row if is_solvable else row.xor(other))
    sim.world.wake(sim.machines["16"], sim.world.now)
    sim.world.run_for(1)
    assert sim.from_disks(sim.others(sim.sources))[0] == sim.sent
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        assert sim.run(collect_into(archive, sim, Origin(["16"]))).readings == sim.sent.total()
    sim.run(update_readings(sim, "1", 0, [b"new"], wait=True))
    found, _ = sim.collect("16")
    assert (list(found - sim.sent), found.total()) == ([("1", b"new")], sim.sent.total())
