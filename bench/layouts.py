"""The real layouts, from a folder with intel-lab/ and topologies/."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from anyk.common.tables.text import TextFile
from anyk.deploy.layout.graph_files import read_graph, read_links
from anyk.deploy.layout.position_files import read_positions
from anyk.deploy.layout.topology import Topology, random_geometric, within_radius

Find = Callable[[str], Path]


def _in_range(name: str, radius: float, find: Find) -> Topology:
    with TextFile(find(name)) as file:
        return within_radius(read_positions(file), radius)


def _measured(quality: float, find: Find) -> Topology:
    with TextFile(find(_MOTES)) as motes, TextFile(find("intel-lab/connectivity.txt")) as links:
        return read_links(links, read_positions(motes), quality)


def _graph(name: str, find: Find) -> Topology:
    with TextFile(find(name)) as file:
        return read_graph(file)


_MOTES = "intel-lab/mote_locs.txt"
LAYOUTS: dict[str, Callable[[Find], Topology]] = {
    "Intel lab, 10 m": partial(_in_range, _MOTES, 10),
    "Intel lab, 6 m": partial(_in_range, _MOTES, 6),
    "Intel lab, links from 0.2": partial(_measured, 0.2),
    "Intel lab, links from 0.3": partial(_measured, 0.3),
    "IoT-LAB Grenoble, 1.5 m": partial(_in_range, "topologies/iotlab-grenoble.csv", 1.5),
    "Freifunk Leipzig": partial(_graph, "topologies/freifunk-leipzig.json"),
    "Ninux Roma": partial(_graph, "topologies/ninux-roma.netjson.json"),
}


def spreading_meshes(data: Path | None) -> dict[str, tuple[Topology, int]]:
    """Those on which schemes are compared, each with its k. The first needs no `data`."""
    meshes = {"Random, 1,000": (random_geometric(1000, None, 1), 100)}
    if data:
        for name in ("IoT-LAB Grenoble, 1.5 m", "Freifunk Leipzig"):
            meshes[name] = LAYOUTS[name](data.joinpath), 20
    return meshes
