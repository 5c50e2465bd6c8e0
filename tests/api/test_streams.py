import asyncio
import os
import signal
import subprocess
import sys
import threading
from random import Random

import pytest

import anyk
from anyk import _streams, blocking
from anyk.deploy.layout.topology import grid

READINGS = [Random(seed).randbytes(1000) for seed in range(3000)]


def threads():
    return [each.name for each in threading.enumerate() if each.name == "anyk stream"]


def test_a_simulations_stream_is_a_collection_in_which_time_stands_still():
    def run():
        mesh = anyk.simulate(anyk.Design(grid=(2, 2), any=2))
        mesh.send("1", READINGS, wait=True)
        for _ in mesh.stream():
            now = mesh.now
            assert sum(range(10**6))
            assert mesh.now == now
            break
        assert not threads()
        assert list(mesh.stream()) == mesh.collect().readings
        return mesh

    mesh = run()
    assert mesh.now == run().now
    mesh.send("2", READINGS[:1], wait=True)
    mesh.destroy("1", "2", "3")
    with pytest.raises(anyk.IncompleteError) as raised:
        list(mesh.stream())
    assert raised.value.report["sources"]
    mesh.down()
    with pytest.raises(anyk.AnykError, match=r"start them with `up\(\)`"):
        next(mesh.stream())


async def test_a_stream_reads_no_further_than_its_reader():
    offered = []

    async def endless(on_batch):
        while True:
            offered.append(None)
            await on_batch(["a", "b"])

    readings = _streams.stream(endless)
    assert [await anext(readings) for _ in range(3)] == ["a", "b", "a"]
    await readings.aclose()
    assert (len(offered), asyncio.all_tasks()) == (2, {asyncio.current_task()})
    readings = _streams.blocking_stream(endless, asyncio.Runner, pauses=False)
    assert [next(readings) for _ in range(3)] == ["a", "b", "a"]
    readings.close()
    assert (len(offered), threads()) == (4, [])


LEAVING = """
import asyncio, signal, sys, threading, os, anyk
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
folder, daemon = sys.argv[1], int(sys.argv[2])
mesh, kept = anyk.blocking.Mesh(folder), []

async def leave():
    kept.append(anyk.Mesh(folder).stream())
    await anext(kept[0])
    async for reading in anyk.Mesh(folder).stream():
        break
asyncio.run(leave())

async def cell():
    print(sum(1 for _ in mesh.stream()))
asyncio.run(cell())

left_open = mesh.stream()
next(left_open)

os.kill(daemon, signal.SIGSTOP)
threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
try:
    next(mesh.stream())
except KeyboardInterrupt:
    print("interrupted", sum(each.name == "anyk stream" for each in threading.enumerate()))
"""


def test_a_stream_may_be_left_in_any_way(make_mesh):
    folder = make_mesh(grid(1, 1)).up()
    blocking.Mesh(folder.path).send("1", READINGS, wait=True)
    command = [sys.executable, "-c", LEAVING, folder.path, str(pid := folder.pid("1"))]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert (done.stdout, done.stderr, done.returncode) == ("3000\ninterrupted 1\n", "", 0)
