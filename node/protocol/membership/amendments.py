"""Keeps the operator's last amendment to the parameters, and passes it on."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from anyk.common.config.amendment import Amendment
from anyk.common.config.settings import Parameters
from anyk.common.errors import InputError
from anyk.common.storage.records import AMENDMENT
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

_RECORD_BYTES = 512


class Amended(Message, tag=57):
    """To a neighbour: an amendment that it may not have."""

    amendment: Amendment


class Amendments:
    """Amends the host's profile as it is built, so it must come before all that read it.

    Invariant: the parameters in force are those of the config, or of a later amendment that has
    the operator's signature and is on disk. A new one takes effect when the node is built anew.
    One whose key has been revoked since is not passed on, and yields to any of the new key.
    """

    def __init__(self, host: Host, check: Callable[[Parameters, Amendment], None]) -> None:
        """`check` raises InputError if a node with these parameters cannot take an amendment."""
        self.on_outdated: Listeners[[]] = Listeners()
        self._host = host
        self._check = check
        self._last = host.read(AMENDMENT)
        if self._last:
            host.parameters = self._last.applied_to(host.profile.parameters)
            host.profile = replace(host.profile, parameters=host.parameters)
        host.handle(Amended, lambda _, message: self.learn(message.amendment))
        host.links.on_up.append(lambda neighbor: self._tell([neighbor]))

    def learn(self, amendment: Amendment) -> str | None:
        """Returns why it was refused, if it was."""
        host = self._host
        if self._last and amendment.amendment <= self._last.amendment and self._stands(self._last):
            return None
        if refusal := self._refusal(amendment):
            host.warn("amendments_rejected", refusal)
            return refusal
        before, self._last = self._last, amendment
        AMENDMENT.put(host.store, (), amendment)
        self._tell(host.links.up)
        if amendment.amendment > host.parameters.amendment or (before and not self._stands(before)):
            self.on_outdated.notify()
        return None

    def _stands(self, amendment: Amendment) -> bool:
        return self._host.keys.still_accepts(amendment)

    def _refusal(self, amendment: Amendment) -> str | None:
        if not self._host.keys.accepts(amendment):
            return "an amendment lacks the operator's signature"
        if not self._host.store.has_room(_RECORD_BYTES):
            return "the disk has no room for an amendment"
        try:
            self._check(self._host.parameters, amendment)
        except InputError as error:
            return str(error)
        return None

    def _tell(self, neighbors: Iterable[str]) -> None:
        if self._last and self._stands(self._last):
            told = filter(self._host.links.speaks_format_2, neighbors)
            self._host.send_to_each(told, Amended(self._last))
