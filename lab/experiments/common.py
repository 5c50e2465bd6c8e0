"""Set-up that the experiments share."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from random import Random

from anyk.common.codes.decoding import Method
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.codes.degrees import Degrees
from anyk.common.data.packets import Body, seal, verify
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError, InputError
from anyk.common.keys import KEY_BYTES, Certificate, Identity
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.bare import BareWorld
from anyk.lab.sim.queries import Examiner

# The papers only peel.
DECODERS: dict[str, Method] = {"peeling": "peeling", "elimination": "auto"}
_READING_BYTES = 8
_PATIENCE_S, _QUIET_S = 36_000.0, 2.0


def require(blueprint: Blueprint, *schemes: str) -> None:
    if blueprint.parameters.scheme not in schemes:
        raise InputError(f"this experiment needs --scheme {' or '.join(schemes)}")
    if len(blueprint.topology.parts()) > 1:
        raise InputError("this experiment needs a connected mesh")


def sensed_world(blueprint: Blueprint, seed: int) -> tuple[BareWorld, dict[str, bytes]]:
    """A world in which each source has just sealed one reading."""
    rng, world = Random(f"readings {seed}"), BareWorld(blueprint, seed)
    readings = {source: rng.randbytes(_READING_BYTES) for source in blueprint.sources}
    world.sense(readings)
    return world, readings


def spread_world(
    blueprint: Blueprint, seed: int, *, with_originals: bool = False
) -> tuple[BareWorld, Examiner]:
    """A world in which one generation is fully spread, and no more messages flow."""
    world, readings = sensed_world(blueprint, seed)
    messages = None
    while messages != (messages := world.messages) or not world.is_spread():
        if world.now > _PATIENCE_S:
            raise AnykError("the generation did not spread")
        world.run_for(_QUIET_S)

    def rows_of(node: str) -> Iterable[tuple[int, Block]]:
        return world.rows_of(node).items()

    key = world.authority
    return world, Examiner(rows_of, readings, key, world.verify, with_originals=with_originals)


class CentralEncoder:
    """The papers' baseline: one encoder that has all packets, and picks among them uniformly."""

    def __init__(self, source_count: int, rng: Random) -> None:
        key = Identity(rng.randbytes(KEY_BYTES))
        certificate, self.mesh_key = Certificate.issue(key, "0", key.public_key), key.public_key
        self.verify = lru_cache(None)(verify)
        self._rng = rng
        self._packets: Sequence[Block] = [
            Block.plain(seal(Body(certificate, 0, number, 1, 0, Samples([]).pack()), key))
            for number in range(source_count)
        ]

    def codeword(self, degree: int) -> Block:
        codeword, *others = self._rng.sample(self._packets, min(degree, len(self._packets)))
        for other in others:
            codeword = codeword.xor(other)
        return codeword

    def code(self, degrees: Degrees, rows: int) -> list[Block]:
        return [self.codeword(degrees.at(self._rng.random())) for _ in range(rows)]

    def count_decoded(self, code: list[Block], method: Method) -> int:
        return len(LinearSystem(code, method).solve(self.mesh_key, self.verify).packets)
