"""Sends challenges, and returns only the proofs that a member in good standing has signed."""

from collections.abc import Callable, Iterable
from itertools import count

from anyk.common.encoding import encode
from anyk.common.errors import DamagedError
from anyk.common.wire.audits import NONCE_BYTES, Challenge, Proof, Subject
from anyk.node.protocol.membership.revocations import Revocations
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.runtime.host import Host

# The nodes on the way to one, ending with it. The way to this node is empty.
Way = tuple[str, ...]


class Challenger:
    """Invariant: no other node can foresee a nonce or a choice, as it could with `host.rng`."""

    def __init__(
        self, host: Host, revocations: Revocations, new_rpc: Callable[[], RpcClient]
    ) -> None:
        self.host = host
        self._revocations = revocations
        self._new_rpc = new_rpc
        self._serials = count(host.links.boot << 32)

    def below(self, stop: int) -> int:
        return int.from_bytes(self._secret_bytes()) % stop

    def about(self, subjects: Iterable[Subject]) -> Challenge:
        return Challenge(self._secret_bytes()[:NONCE_BYTES], tuple(subjects))

    def end_of(self, way: Way) -> str:
        return way[-1] if way else self.host.profile.id

    async def ask(self, way: Way, challenge: Challenge) -> Proof:
        rpc, node = self._new_rpc(), self.end_of(way)
        rpc.paths[node] = list(way)
        proof = await rpc.ask(node, challenge, Proof)
        is_revoked = proof.certificate.public_key in self._revocations.by_key
        if is_revoked or not proof.answers(challenge, node, self.host.profile.mesh_key):
            raise DamagedError(f"node {node} did not sign that proof")
        return proof

    async def find(self, node: str) -> Way:
        """Raises UnreachedError if no way leads there."""
        await (rpc := self._new_rpc()).find(node, None)
        return tuple(rpc.paths[node])

    def _secret_bytes(self) -> bytes:
        own = self.host.profile.identity
        return own.keyed_hash(encode(("audit", next(self._serials))), own.public_key)
