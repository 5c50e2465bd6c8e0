"""The certificates of the sources whose slices a node holds. Each is stored once."""

from anyk.common.data.packets import is_certified
from anyk.common.encoding import encode, short_digest
from anyk.common.keys import Certificate
from anyk.common.storage.pages import certificates_of
from anyk.common.storage.records import CERTIFICATES
from anyk.node.protocol.runtime.host import Host


class Certificates:
    """Invariant: a source's certificate is stored no later than the first slice that needs it."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._stored: set[Certificate] = set()
        host.on_damage.append(self._on_damage)

    def keep(self, certificate: Certificate) -> bool:
        """Returns False if the disk has no room for it."""
        host = self._host
        if certificate not in self._stored and is_certified(certificate, host.profile.mesh_key):
            key = short_digest(certificate.node), short_digest(certificate.public_key)
            if CERTIFICATES.get(host.store, key) != certificate:
                if not host.store.has_room(len(encode(certificate))):
                    return False
                CERTIFICATES.put(host.store, key, certificate)
            self._stored.add(certificate)
        return True

    def of(self, source: str) -> list[Certificate]:
        return certificates_of(self._host.store, source, self._host.discard_damaged)

    def _on_damage(self, stored_key: bytes) -> None:
        if CERTIFICATES.keys_among([stored_key]):
            stored, self._stored = self._stored, set()
            for each in sorted(stored, key=lambda each: each.public_key):
                self.keep(each)
