"""The flags that pick readings."""

import time
from typing import Any

import click

from anyk.cli.options import node_option, options
from anyk.collector.query.filter import Filter, filter_of

filter_flags = options(
    click.option("--since", metavar="TIME", help="From then on: ISO 8601, or an age such as 2h."),
    click.option("--until", metavar="TIME", help="Only from before then."),
    click.option("--timezone", metavar="ZONE", help="For those two. [default: UTC]"),
    node_option("--source", "sources", multiple=True, help="Only this source's; may be repeated."),
    click.option(
        "--topic",
        "topics",
        metavar="PATTERN",
        multiple=True,
        help="Only topics that match, with MQTT's + and #; may be repeated.",
    ),
    click.option("--latest", is_flag=True, help="Only the last of each source and topic."),
)


def filter_from(flags: dict[str, Any]) -> Filter:
    """Takes its flags out of `flags`."""
    names = "since", "until", "timezone", "sources", "topics", "latest"
    return filter_of(time.time(), **{name: flags.pop(name) for name in names})
