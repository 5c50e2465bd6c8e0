"""Testing your own code against real daemons: pytest test_with_a_mesh.py"""

import pytest


def test_a_reading_outlives_its_source(anyk_mesh):
    anyk_mesh.send("1", "21.5", wait=True)
    anyk_mesh.destroy("1")
    assert [reading.data for reading in anyk_mesh.collect().readings] == [b"21.5"]


@pytest.mark.anyk(ring=4, any=2)
def test_the_mean_needs_no_collecting(anyk_mesh):
    anyk_mesh.send_each({"1": "10", "2": "20", "3": "60"})
    assert anyk_mesh.average("4", 1).mean == pytest.approx(30, rel=1e-4)
