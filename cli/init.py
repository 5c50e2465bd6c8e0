"""anyk init"""

import shlex
from collections.abc import Iterator
from pathlib import Path

import click

from anyk.cli.options import mesh_flags
from anyk.cli.terminal import count, say, some
from anyk.deploy.blueprint import Blueprint
from anyk.deploy.provision import provision
from anyk.node.protocol.schemes import find_scheme


@click.command(epilog="Example: anyk init mesh --grid 5x4 --any 7")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@mesh_flags
@click.option("--allow-faults", is_flag=True, help="Let `anyk fault` cut links and corrupt rows.")
def init(folder: Path, blueprint: Blueprint, seed: int, allow_faults: bool) -> None:
    """Make a mesh: its keys, and a config for each node."""
    provision(folder, blueprint, allow_faults=allow_faults)
    for line in _summary(blueprint):
        click.echo(line)
    say(f"Keep the keys in {folder} safe. Next: anyk up {shlex.quote(str(folder))}")


def _summary(blueprint: Blueprint) -> Iterator[str]:
    topology, parameters = blueprint.topology, blueprint.parameters
    scheme = find_scheme(parameters.scheme)
    yield (
        f"Mesh      {count(len(topology.ids), 'node')}, {count(topology.link_count, 'link')}, "
        f"{count(parameters.source_count, 'source')}; scheme {parameters.scheme}"
    )
    yield f"Survives  {scheme.guarantee(parameters)}"
    overhead = parameters.storage_count * parameters.rows_per_node / parameters.source_count
    yield (
        f"Storage   {overhead:.1f} times the compressed readings, if all sources send alike: "
        f"{count(parameters.rows_per_node, 'row')} a node for each generation"
    )
    yield f"Traffic   {scheme.traffic(parameters)}"
    for part in topology.parts()[1:]:
        fate = (
            "what it senses will never count as spread"
            if len(part) < parameters.any
            else "it will work as a mesh of its own"
        )
        yield f"Cut off   {count(len(part), 'node')} ({some(part)}): {fate}"
