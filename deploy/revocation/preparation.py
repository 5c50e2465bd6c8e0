"""Finds out from the nodes what the replacement of a key has to respect."""

from contextlib import suppress
from dataclasses import dataclass

from anyk.client.reconfiguration import Changes, amended
from anyk.collector.files.inventory import Inventory
from anyk.collector.query.crawler import crawling
from anyk.collector.query.survey import Survey
from anyk.common import limits
from anyk.common.config.key_history import Signed, digests_of
from anyk.common.config.settings import Parameters
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.storage.holdings import WriteOff
from anyk.common.wire.requests import Description
from anyk.common.words import some
from anyk.deploy.layout.blueprint import COMPACT_AFTER_S
from anyk.node.protocol.query.rights import Role


@dataclass
class Estate:
    """What is to outlast the operator's key: all that it has signed, as far as nodes show it."""

    # Under a new number. An amendment with these undoes any that a thief has made.
    parameters: Parameters
    # The contents of the endorsements to issue.
    digests: list[bytes]
    files: int
    write_offs: int
    # Those that cover packets yet to be sealed, which no `anyk write-off` does. They lapse.
    false_write_offs: int


async def prepare(mesh: Mesh, roles: list[Role]) -> Estate | None:
    """Checks that these keys can be replaced, and has `mesh` learn the nodes' revocations.

    Returns the estate if the operator's is among them.
    """
    inventory, answers = Inventory(mesh), dict[str, Description]()
    try:
        async with crawling(mesh) as crawler:
            answers = crawler.descriptions
            if Role.OPERATOR in roles:
                await inventory.take(crawler)
            while await crawler.find(len(mesh.members)):
                pass
    except AnykError as error:
        if Role.OPERATOR in roles:
            raise AnykError(f"the files to keep cannot be listed: {error}") from None
    old = [node for node, each in answers.items() if each.holdings is None]
    if old and set(roles) - {Role.SENDER}:
        raise AnykError(f"this needs a newer anyk on {some(old)}; upgrade it there first")
    check_room(mesh, len(roles))
    for role, line in (Role.OPERATOR, mesh.keys.operator), (Role.COLLECTOR, mesh.keys.collector):
        if role in roles and len(line) > limits.REPLACEMENTS:
            raise InputError(
                f"a key can be replaced {limits.REPLACEMENTS} times, and {role}.key has been; "
                "make a new mesh"
            )
    return _estate(mesh, inventory, answers) if Role.OPERATOR in roles else None


def check_room(mesh: Mesh, count: int) -> None:
    if max(len(mesh.keys.successors), len(mesh.keys.endorsed)) + count > limits.REVOCATIONS:
        raise InputError(f"a mesh has at most {limits.REVOCATIONS:,} revocations; make a new one")


async def digests_of_files(mesh: Mesh, names: list[str]) -> list[bytes]:
    """For endorsing files that were out of reach when the operator's key was replaced."""
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler)
    for name in names:
        if not (inventory.unendorsed_as(name) or name in inventory.files):
            raise InputError(f"no node in reach has an unendorsed file {name!r}; see `anyk ls`")
    check_room(mesh, 1)
    return digests_of(each.entry for name in names for each in inventory.unendorsed_as(name))


def _estate(mesh: Mesh, inventory: Inventory, answers: dict[str, Description]) -> Estate:
    survey = Survey(mesh, {node: each.holdings for node, each in answers.items()})
    known = survey.known()
    newest = max(each.newest_generation for each in answers.values())

    def is_of_the_past(write_off: WriteOff) -> bool:
        stops = ((each.packets.stop, (each.source, each.incarnation)) for each in write_off.losses)
        return write_off.generation <= newest and all(n <= known.get(s, 0) for n, s in stops)

    write_offs = [w for w in survey.write_offs if mesh.keys.is_endorsed(w) or is_of_the_past(w)]
    # With the removals, so that a node that missed one still takes it.
    signed: list[Signed] = [*write_offs, *(each.entry for each in inventory.puts.values())]
    parameters = mesh.config.mesh
    if not parameters.compact_after_s and any(
        any(each.levels[1:]) for node in survey.nodes.values() if node for each in node.series
    ):
        # A thief has turned compaction on, and a mesh that has segments cannot stop it.
        with suppress(InputError):
            parameters = amended(parameters, Changes(compact_after_s=COMPACT_AFTER_S))
    return Estate(
        parameters.model_copy(update={"amendment": mesh.config.mesh.amendment + 1}),
        digests_of(each for each in signed if not mesh.keys.is_endorsed(each)),
        len(inventory.files),
        len(write_offs),
        len(survey.write_offs) - len(write_offs),
    )
