"""Challenges, the proofs and suspicions that a member may sign or say, and backups of keys."""

from contextlib import suppress

from msgspec.structs import replace

from anyk.client.status import survey_margin
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.wire.audits import Challenge, Charge, Proof, Subject, Suspicions
from anyk.common.wire.requests import Description
from anyk.deploy.provision import vault
from anyk.node.protocol.runtime.tasks import start
from bench.fuzz import Parser
from bench.fuzz.meshes import Mesh, at_work
from bench.fuzz.mutation import blindly

_SCHEMES = "slices", "dec"
_CHALLENGE, _PROOF, _SUSPICIONS = Codec(Challenge), Codec(Proof), Codec(Suspicions)


def _answering(mesh: Mesh, twist, work) -> None:
    """Node 1 changes its answers while the work is done."""
    liar = mesh.machines["1"].node
    liar._relay._answer = lambda query: twist(query, liar.answer(query))
    work()
    mesh.world.wake(mesh.machines["2"], mesh.world.now)
    mesh.world.run_for(0.1)
    liar._relay._answer = liar.answer


def challenge(scheme: str, data: bytes) -> None:
    def ask(mesh: Mesh, node, _: float) -> None:
        with suppress(DamagedError):
            asked = _CHALLENGE.decode(data)
            answer = node.answer(asked)
            assert _PROOF.decode(encode(answer)).answers(asked, "2", mesh.world.mesh_key)

    at_work(scheme, ask)


def proof(scheme: str, data: bytes) -> None:
    """Signed, so that it reaches an audit and a canvass."""
    try:
        forged = _PROOF.decode(data)
    except DamagedError:
        return

    def audit(mesh: Mesh, node, _: float) -> None:
        identity, defences = mesh.machines["1"].profile.identity, node._defences

        def twist(query, reply):
            return forged.signed(identity, query) if isinstance(query, Challenge) else reply

        def work() -> None:
            for packet in defences.auditor._older_packets(1):
                start(defences.auditor._check(("1",), [packet]))
                start(defences.fallback.canvass(packet, everyone=True))

        _answering(mesh, twist, work)

    at_work(scheme, audit)


def suspicions(scheme: str, data: bytes) -> None:
    try:
        said = _SUSPICIONS.decode(data)
    except DamagedError:
        return

    def twist(_, reply):
        return replace(reply, suspicions=said) if isinstance(reply, Description) else reply

    def ask(mesh: Mesh, *_: object) -> None:
        _answering(mesh, twist, lambda: mesh.run(survey_margin(mesh)))

    at_work(scheme, ask)


def backup(data: bytes) -> None:
    """With a true checksum. Opening it would only run libsodium, for as long as it asks."""
    whole = data + vault._checksum(data)
    with suppress(DamagedError):
        assert vault.Vault.parse(whole).to_bytes()[12:-16] == data[12:]


def _backups() -> list[tuple[bytes]]:
    return [(vault.Vault(6, 1024, bytes(16), b"box").to_bytes()[:-16],)]


def _samples():
    for scheme in _SCHEMES:
        (mesh := Mesh(scheme)).fill()
        node = mesh.machines["2"].node
        packets = node._defences.auditor._older_packets(2)
        subjects = tuple(Subject.of(each.generation, each.id) for each in packets)
        asked = Challenge(bytes(12), subjects[:1])
        for charge in Charge:
            node.host.suspicions.note("3", charge, next(iter(subjects), None), 7)
        yield scheme, asked, mesh.machines["1"].node.answer(asked), node.host.suspicions.all


def _seeds(place: int):
    return lambda: [(each[0], encode(each[place])) for each in _samples()]


PARSERS = [
    Parser(challenge, _seeds(1), share=0.5),
    Parser(proof, _seeds(2), share=2),
    Parser(suspicions, _seeds(3)),
    Parser(backup, _backups, blindly, share=0.1),
]
