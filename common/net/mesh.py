"""A mesh as its operator sees it. Sending, collecting and faults need no more than this, so they
run unchanged on daemons and in the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from anyk.common.config.key_history import KeyHistory, Rulings
from anyk.common.config.schema import Member, MeshConfig
from anyk.common.errors import InputError
from anyk.common.keys import Identity
from anyk.common.net.rpc import Client


class Mesh(ABC):
    """A mesh's config and keys, and a way to call each of its nodes."""

    config: MeshConfig
    members: Mapping[str, Member]
    # Not so for a mesh that is known only from some of its disks.
    lists_all_members = True
    _keys: tuple[MeshConfig, KeyHistory] | None = None

    @property
    def key(self) -> bytes:
        """The authority's public key, which every packet is checked against."""
        return bytes.fromhex(self.config.mesh_key)

    @property
    def keys(self) -> KeyHistory:
        """What the config says of them, and what nodes and disks have shown since."""
        config, (source, keys) = self.config, self._keys or (None, None)
        if keys is None or source is not config:
            before, keys = keys, _configured_keys(config)
            if before and source and source.mesh_key == config.mesh_key:
                keys.merge(before)
            self._keys = config, keys
        return keys

    def require_operator_key(self) -> None:  # noqa: B027
        """Raises InputError if even its public half is unknown, as it may be to disks alone."""

    def learn(self, rulings: Rulings) -> bool:
        """Takes those that the authority has signed. Returns whether any was news."""
        return self.keys.learn(rulings, self.key)[0] != Rulings()

    @property
    def sources(self) -> list[str]:
        return [node for node, member in self.members.items() if member.source]

    @property
    def storage(self) -> list[str]:
        return [node for node, member in self.members.items() if member.storage]

    def member(self, node: str) -> Member:
        if not isinstance(node, str):
            raise InputError(f"a node's id is text, and {node!r:.40} is not")
        if node not in self.members:
            examples = ", ".join(list(self.members)[:3])
            raise InputError(f"this mesh has no node {node!r}; its ids are like {examples}")
        return self.members[node]

    def named(self, nodes: Sequence[str]) -> list[str]:
        """These members, each once, or all if none is named."""
        return list(dict.fromkeys(self.member(node).id for node in nodes or self.members))

    def refresh(self) -> None:  # noqa: B027
        """Picks up any change of members, addresses or keys, for long-running callers."""

    @property
    @abstractmethod
    def operator(self) -> Identity: ...

    @property
    @abstractmethod
    def collector(self) -> Identity:
        """The identity that readings and files are encrypted to."""

    @abstractmethod
    def client(self, node: str, *, only_sends: bool = False) -> Client: ...

    @abstractmethod
    def may_be_up(self, node: str) -> bool:
        """False if the node is known to have no process, so that callers need not wait for it."""


def _configured_keys(config: MeshConfig) -> KeyHistory:
    keys = KeyHistory(bytes.fromhex(config.operator_key), bytes.fromhex(config.collector_key))
    for key, successor in config.revoked.items():
        keys.revoke(bytes.fromhex(key), bytes.fromhex(successor))
    for digests in config.endorsed or ():
        keys.endorse(bytes.fromhex(digests))
    return keys
