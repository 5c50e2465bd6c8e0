from anyk.client import upload
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


def test_a_full_buffer_does_not_linger_for_more_readings(monkeypatch):
    monkeypatch.setattr(upload, "_BUFFER_BYTES", 100)
    sim = Sim(grid(3, 3))
    began_at = sim.world.now
    assert not sim.send(readings=5, wait=False)
    assert sim.world.now - began_at < upload._BULK_LINGER_S
