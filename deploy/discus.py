"""Tells sources how to code a field against their references, at a given or learned rate."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from decimal import Decimal

import msgspec

from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.collector.collect import Origin, collect_once
from anyk.collector.decode.rates import Learned, learn_rate
from anyk.common.codes.discus.coding import MOST_DECIMALS, Coding
from anyk.common.codes.discus.packing import series_of
from anyk.common.config.schema import Reference
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.wire.requests import Correlate, Done
from anyk.deploy.provision.folder import editing
from anyk.deploy.targets import local

# Rates are learned from this many of each source's latest readings.
LEARNED_READINGS = 20_000
_CONNECTIONS = 64
_PATIENCE_S = 10.0


def make_coding(field: str, key: str | None, step: str) -> Coding:
    try:
        size = Decimal(step.replace(",", "."))
        decimals = max(0, -int(size.as_tuple().exponent))
        coding = Coding(field.strip(), key and key.strip(), int(size.scaleb(decimals)), decimals)
        return msgspec.convert(msgspec.to_builtins(coding), Coding)
    except (ArithmeticError, ValueError, msgspec.ValidationError):
        raise InputError(
            f"the step is a positive number with up to {MOST_DECIMALS} decimals, such as 0.01, and "
            "the field and key are JSON keys or column numbers"
        ) from None


async def learn_rates(
    mesh: Mesh, via: str, coding: Coding, references: Sequence[str]
) -> dict[str, Learned]:
    readings: dict[str, list[Reading]] = defaultdict(list)
    packet_sizes: dict[str, int] = defaultdict(int)

    def keep(packet: list[Reading]) -> None:
        if packet:
            source = packet[0].source
            readings[source] = (readings[source] + packet)[-LEARNED_READINGS:]
            packet_sizes[source] = max(packet_sizes[source], len(packet))

    await collect_once(mesh, Origin([via]), keep)
    series = {name: each for name in references if (each := series_of(readings[name], coding))}
    if not series:
        raise InputError(f"no reference has sent a number for field {coding.field} to learn from")
    learned = {
        source: learn_rate(each, series, coding, packet_sizes[source])
        for source, each in readings.items()
        if source not in references and source in mesh.members
    }
    return {source: each for source, each in learned.items() if each}


def list_references(mesh: MeshFolder, sources: Sequence[str], coding: Coding) -> None:
    """Adds references to mesh.toml permanently, since packets coded against them remain."""
    new = [Reference(id=each, field=coding.field, key=coding.key) for each in sources]
    listed = dict.fromkeys([*mesh.config.references, *new])
    with local.turn(mesh), editing(mesh.path / MESH_FILE) as content:
        content["references"] = [each.model_dump(exclude_none=True) for each in listed]
    mesh.reload()


async def tell_sources(mesh: Mesh, codings: Mapping[str, Coding | None]) -> dict[str, str]:
    """Returns what went wrong, by source. None is coded against a reference that was not told."""
    failures: dict[str, str] = {}
    turns = asyncio.Semaphore(_CONNECTIONS)

    async def tell(source: str, coding: Coding | None) -> None:
        if coding and coding.rate and coding.rate.reference in failures:
            failures[source] = f"node {source} was not told, since its reference was not"
            return
        try:
            async with turns:
                with closing(mesh.client(source)) as client:
                    await client.call(Correlate(coding), Done, patience_s=_PATIENCE_S)
        except AnykError as error:
            failures[source] = str(error)

    coded = {source: coding for source, coding in codings.items() if coding and coding.rate}
    await asyncio.gather(*(tell(*each) for each in codings.items() if each[0] not in coded))
    await asyncio.gather(*(tell(*each) for each in coded.items()))
    return failures
