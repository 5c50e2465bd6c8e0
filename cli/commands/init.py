"""anyk init"""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from anyk.cli.options import broker_flags, log_format_option, mesh_flags, size_option, time_option
from anyk.cli.terminal import say
from anyk.common.config.schema import Discovery, Subscription, validate
from anyk.common.config.settings import Tuning
from anyk.common.errors import InputError
from anyk.common.words import count, some
from anyk.deploy.layout.blueprint import Blueprint
from anyk.deploy.provision.folder import SENSOR_TOPIC, provision
from anyk.node.protocol.schemes import find_scheme


@click.command(epilog="Example: anyk init mesh --grid 5x4 --any 7")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@mesh_flags
@click.option("--allow-faults", is_flag=True, help="Let `anyk fault` cut links and corrupt rows.")
@click.option(
    "--discover",
    is_flag=True,
    help="Tell nodes only their own key and position. They find and count one another by beacons.",
)
@broker_flags("Each source subscribes to sensors/ID/# at this broker.")
@click.option(
    "--mqtt-topic", multiple=True, metavar="FILTER", help="Instead; {id} is the source's."
)
@click.option(
    "--mqtt-time", metavar="KEY[,KEY]", help="The JSON key or column number of a payload's time."
)
@click.option("--mqtt-timezone", metavar="ZONE", help="Of times without an offset.  [default: UTC]")
@click.option("--mqtt-time-format", metavar="FORMAT", help="As `anyk send --time-format`.")
@click.option("--metrics", is_flag=True, help="Serve /metrics and /health on loopback ports.")
@log_format_option
@time_option("--keep-for", help="[default: for ever]")
@size_option("--store-size", default="4GiB", help="For each node.")
@click.option("--when-full", type=click.Choice(["refuse", "evict"]), default="refuse")
def init(
    folder: Path,
    blueprint: Blueprint,
    seed: int,
    discover: bool,
    broker: dict[str, Any] | None,
    mqtt_topic: tuple[str, ...],
    metrics: bool,
    keep_for: float | None,
    store_size: int,
    when_full: str,
    **settings: Any,
) -> None:
    """Make a mesh: its keys, and a config for each node."""
    times = {name: settings.pop(f"mqtt_{name}") for name in ("time", "timezone", "time_format")}
    if (mqtt_topic or any(times.values())) and not broker:
        raise InputError("name the broker too, with --mqtt HOST:PORT")
    tuning = validate(
        Tuning, {"keep_for_s": keep_for, "store_bytes": store_size, "when_full": when_full}
    )
    mqtt = (
        validate(Subscription, broker | times | {"topics": mqtt_topic or [SENSOR_TOPIC]})
        if broker
        else None
    )
    if mqtt and blueprint.sources[1:] and any("{id}" not in topic for topic in mqtt.topics):
        say("A topic lacks {id}: sources that share a broker will each store its messages.")
    if discover:
        blueprint, settings["discovery"] = _discovering(blueprint)
    provision(folder, blueprint, mqtt=mqtt, with_metrics=metrics, tuning=tuning, **settings)
    for line in _summary(blueprint):
        click.echo(line)
    quoted = shlex.quote(str(folder))
    say(f"Back up the keys, since no reading can be read without them: anyk backup {quoted} FILE")
    say(f"Next: anyk up {quoted}")


def _discovering(blueprint: Blueprint) -> tuple[Blueprint, Discovery]:
    flags, topology = click.get_current_context().params, blueprint.topology
    if flags["graph"] or flags["links"]:
        raise InputError("with --discover, nodes find their links; give positions and a --radius")
    if len(topology.parts()[0]) < 2:
        raise InputError("--discover needs two nodes or more within range of each other")
    reach = flags["radius"] or topology.longest_link
    parameters = blueprint.parameters.model_copy(update={"any_follows_size": not flags["any"]})
    return replace(blueprint, parameters=parameters.resized()), Discovery(range=reach)


def _summary(blueprint: Blueprint) -> Iterator[str]:
    topology, parameters = blueprint.topology, blueprint.parameters
    scheme = find_scheme(parameters.scheme)
    storing = f", {parameters.storage_count:,} that store" if blueprint.bare else ""
    yield (
        f"Mesh      {count(len(topology.ids), 'node')}, {count(topology.link_count, 'link')}, "
        f"{count(parameters.source_count, 'source')}{storing}; scheme {parameters.scheme}"
    )
    yield f"Survives  {scheme.guarantee(parameters)}"
    if parameters.compact_after_s:
        coded = parameters.storage_count / parameters.any
        yield f"Storage   {coded:.1f} times the compacted readings, and a copy at their source"
    else:
        alike = "" if parameters.scheme == "slices" else ", if all sources send alike"
        yield f"Storage   {scheme.overhead(parameters):.1f} times the compressed readings{alike}"
    yield f"Traffic   {scheme.traffic(parameters)}"
    for part in topology.parts()[1:]:
        fate = (
            "what it senses will never count as spread"
            if len(set(part) - blueprint.bare) < parameters.any
            else "it will work as a mesh of its own"
        )
        yield f"Cut off   {count(len(part), 'node')} ({some(part)}): {fate}"
