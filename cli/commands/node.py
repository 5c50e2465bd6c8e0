"""anyk node"""

import asyncio
from pathlib import Path

import click

from anyk.common.net.logs import start_logging
from anyk.node.process import run_daemon


@click.command(epilog="Example: anyk node mesh/nodes/1/node.toml")
@click.argument("config", type=click.Path(dir_okay=False, path_type=Path))
def node(config: Path) -> None:
    """Run one daemon in the foreground."""
    start_logging()
    asyncio.run(run_daemon(config))
