"""Signatures on the result of a roll call, without which no node keeps less."""

from hashlib import blake2b

from anyk.common.data.packets import is_certified
from anyk.common.encoding import encode
from anyk.common.keys import is_signed_by
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.repair.healing.roll_call import Question, Vote
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.echo import LIFETIME_S
from anyk.node.protocol.runtime.host import Host

_PURPOSE = b"anyk motion\0"
_NONCES, _NONCE_BYTES = 16, 7


class Voting:
    """Invariant: votes count only for a motion with a nonce that this node gave out within the
    lifetime of a wave, and since it last lost a link. So a liar cannot save them for a disaster.
    """

    def __init__(self, host: Host, hearsay: Hearsay) -> None:
        self._host = host
        self._hearsay = hearsay
        self._given_at: dict[int, float] = {}
        host.links.on_down.append(lambda _: self._given_at.clear())

    def new_nonce(self) -> int:
        host, identity = self._host, self._host.profile.identity
        # Hashed, since a member could predict the generator from the ids that it has seen.
        drawn = identity.keyed_hash(encode(host.random_id()), identity.public_key)
        self._given_at[nonce := int.from_bytes(drawn[:_NONCE_BYTES])] = host.timers.now
        forget_oldest(self._given_at, _NONCES)
        return nonce

    def has_own(self, nonces: list[int]) -> bool:
        since = self._host.timers.now - LIFETIME_S
        return any(at >= since and nonce in nonces for nonce, at in self._given_at.items())

    def vote(self, question: Question) -> Vote:
        profile = self._host.profile
        return Vote(profile.certificate, profile.identity.sign(_statement(question)))

    def count(self, question: Question, votes: list[Vote]) -> int:
        """The distinct members in good standing that have signed this very motion."""
        if not (question.motion and self.has_own(question.motion.nonces)):
            return 0
        # One answer to each nonce, so that nobody can keep it checking signatures.
        nonces, statement = set(question.motion.nonces), _statement(question)
        self._given_at = {nonce: at for nonce, at in self._given_at.items() if nonce not in nonces}
        by_node = {each.voter.node: each for each in votes}
        return sum(
            each.voter.public_key not in self._hearsay.revoked_keys
            and is_certified(each.voter, self._host.profile.mesh_key)
            and is_signed_by(each.voter.public_key, statement, each.signature)
            for each in by_node.values()
        )


def _statement(question: Question) -> bytes:
    return _PURPOSE + blake2b(encode(question)).digest()
