"""anyk discus"""

import asyncio

import click
from msgspec.structs import replace

from anyk.cli.main import Exit, printable
from anyk.cli.options import id_list, mesh_argument, node_option
from anyk.cli.terminal import progress, say, show_table
from anyk.client.mesh_folder import MeshFolder
from anyk.common.codes.discus.coding import BLOCK_SAMPLES, MOST_BITS, Coding, Rate
from anyk.common.errors import InputError
from anyk.common.words import count, some
from anyk.deploy.discus import learn_rates, list_references, make_coding, tell_sources


@click.command(epilog="Example: anyk discus mesh --field 2 --step 0.01 --reference 1 --learn-via 3")
@mesh_argument
@click.option("--field", metavar="NAME|NUMBER", help="A JSON key, or a column from 1.")
@click.option(
    "--step",
    metavar="NUMBER",
    help="How far apart its values lie, with all their decimals: 0.01, or 1.0 for 2.5 and 3.5.",
)
@click.option(
    "--key", metavar="NAME|NUMBER", help="A field that pairs samples. [default: their times]"
)
@click.option(
    "--reference", "references", type=id_list, metavar="ID,ID,...", help="Sources that stay whole."
)
@node_option("--learn-via", help="Collect through this node, and learn the rates.")
@click.option("--bits", type=click.IntRange(1, MOST_BITS), help="Or keep this many a sample.")
@click.option(
    "--corrections",
    type=click.IntRange(0, BLOCK_SAMPLES),
    default=2,
    help=f"With --bits: outliers to allow for in {BLOCK_SAMPLES:,} samples, or a shorter packet.",
)
@click.option("--off", is_flag=True, help="Store whole readings again.")
def discus(
    mesh: MeshFolder,
    field: str | None,
    step: str | None,
    key: str | None,
    references: list[str] | None,
    learn_via: str | None,
    bits: int | None,
    corrections: int,
    off: bool,
) -> Exit:
    """Have sources store one numeric field as syndromes, to be decoded against a reference.

    This can lose data: a packet that strays too far from its reference is missing for good.
    """
    codings: dict[str, Coding | None] = dict.fromkeys(mesh.sources)
    if off and (field or references or learn_via or bits):
        raise InputError("--off goes alone")
    if not off:
        if not (field and step and references) or bool(learn_via) == bool(bits):
            raise InputError("give --field, --step and --reference, with --learn-via or --bits")
        if stranger := next((each for each in references if not mesh.member(each).source), None):
            raise InputError(f"node {stranger} is not a source, so it is no reference")
        if bits and references[1:]:
            raise InputError("--bits takes one reference; only learning chooses among several")
        coding = make_coding(field, key, step)
        if bits:
            rates = dict.fromkeys(mesh.sources, Rate(references[0], bits, corrections))
        else:
            rates = _learn(mesh, learn_via or "", coding, references)
        codings |= {source: replace(coding, rate=rate) for source, rate in rates.items()}
        codings |= dict.fromkeys(references, coding)
        list_references(mesh, references, coding)
    failures = asyncio.run(tell_sources(mesh, codings))
    for failure in failures.values():
        say(failure)
    coded = sum(bool(each and each.rate) for node, each in codings.items() if node not in failures)
    say(f"Told {count(len(codings) - len(failures), 'source')}; {coded:,} now store syndromes.")
    return Exit.INCOMPLETE if failures else Exit.DONE


def _learn(mesh: MeshFolder, via: str, coding: Coding, references: list[str]) -> dict[str, Rate]:
    with progress("Learning"):
        learned = asyncio.run(learn_rates(mesh, via, coding, references))
    rows = [("SOURCE", "REFERENCE", "BITS", "CORRECTIONS", "BITS A SAMPLE")]
    for source, each in learned.items():
        rate, names = each.rate, (printable(source), printable(each.rate.reference))
        rows.append((*names, str(rate.bits), str(rate.corrections), f"{each.bits_per_sample:.1f}"))
    show_table(rows)
    if left_out := [each for each in mesh.sources if each not in (*learned, *references)]:
        say(f"Nodes {some(left_out)} have sent no number on the grid of --step, and stay whole.")
    return {source: each.rate for source, each in learned.items()}
