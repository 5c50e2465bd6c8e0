"""anyk reconfigure"""

import asyncio
from functools import partial
from random import Random
from typing import Any

import click

from anyk.cli.main import Exit, printable
from anyk.cli.options import compact_after_option, json_option, mesh_argument, time_option
from anyk.cli.terminal import progress, say, show_json
from anyk.client import reconfiguration
from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.amendment import AMENDED
from anyk.common.words import count, some
from anyk.deploy.reconfiguration import record_parameters
from anyk.node.protocol.schemes import find_scheme


@click.command(epilog="Example: anyk reconfigure mesh --scheme slices --compact-after 1h --wait")
@mesh_argument
@click.option("--any", type=click.IntRange(1), metavar="M", help="How many nodes must suffice.")
@click.option("--scheme", metavar="NAME", help="slices, dec, mix, flood or dec-unicast.")
@time_option("--epoch", "epoch_s", help="How often a source seals its readings and spreads them.")
@compact_after_option("")
@click.option("--wait", is_flag=True, help="Until the old readings are stored the new way too.")
@json_option
def reconfigure(mesh: MeshFolder, wait: bool, as_json: bool, **choices: Any) -> Exit:
    """Change M, the scheme, the epoch or the compaction period of a running mesh.

    Nodes that are away follow when they return. With --wait, it exits with 3 if some node in reach
    cannot convert all that it holds.
    """
    changes, record = reconfiguration.Changes(**choices), partial(record_parameters, mesh)
    result = asyncio.run(reconfiguration.reconfigure(mesh, changes, record))
    if wait:
        with progress("Converting") as update:
            result = asyncio.run(reconfiguration.await_conversion(mesh, Random(), update))
    parameters = result.parameters
    if as_json:
        show_json(vars(result) | {"parameters": parameters.model_dump(include=set(AMENDED))})
    else:
        period_s = parameters.compact_after_s
        click.echo(
            f"Scheme {parameters.scheme}, an epoch of {parameters.epoch_s:g} s, "
            + (f"compaction every {period_s:g} s" if period_s else "no compaction")
            + f": {find_scheme(parameters.scheme).guarantee(parameters)}."
        )
    if result.unconfirmed:
        say(printable(f"Not yet told, and will follow on linking: {some(result.unconfirmed)}."))
    if left := result.packets_left:
        say(f"Old data is being converted on {count(len(left), 'node')}; see `anyk status`.")
    return Exit.INCOMPLETE if wait and left else Exit.DONE
