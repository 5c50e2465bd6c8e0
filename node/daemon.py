"""The daemon: drives one node's protocol with asyncio, ZeroMQ and SQLite."""

import asyncio
import contextlib
import logging
import random
import sqlite3
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from msgspec.structs import asdict

from anyk.common import limits
from anyk.common.backoff import next_wait
from anyk.common.config.key_history import Rulings
from anyk.common.config.schema import NodeConfig, Peer, load, read_identity, read_rulings, validate
from anyk.common.errors import AnykError, InputError
from anyk.common.keys import Certificate
from anyk.common.storage.database import is_damage
from anyk.common.storage.records import Owner
from anyk.common.wire.requests import Describe, Description
from anyk.node import pid_file
from anyk.node.inner_client import INNER_CLIENT_ID, InnerClient
from anyk.node.protocol.membership.sizing import size_of
from anyk.node.protocol.node import Node
from anyk.node.protocol.query.rights import Role
from anyk.node.protocol.runtime.faults import ordered_lie
from anyk.node.protocol.runtime.host import Host, Profile
from anyk.node.protocol.runtime.timers import Timers
from anyk.node.protocol.schemes import find_scheme, require_roles
from anyk.node.sqlite_store import SqliteStore, open_store, record_setup, set_aside
from anyk.node.transport import Transport

if TYPE_CHECKING:
    from anyk.node.ingest import Ingest

log = logging.getLogger(__name__)

_FIRST_REDIAL_S, _REDIAL_S = 0.5, 10.0
# Tidying writes to the card. So it follows soon only on a commit this large, or on waste.
_BULK_BYTES = 8 * limits.KIB
_TIDY_AFTER_BULK_S, _TIDY_EVERY_S = 2.0, 3600.0
_RECOVERY_PAUSE_S = 2.0
_LIARS = "anyk.lab.faults.lies:LIARS"


class Daemon:
    """Runs one node. Each turn commits the store before it sends any frame or reply."""

    def __init__(self, config_path: Path) -> None:
        self._config_path = config_path
        self.config = load(NodeConfig, config_path)
        self._profile = _profile(self.config, config_path)
        self._scheme = find_scheme(self.config.mesh.scheme)
        validate(self._scheme.Options, self.config.mesh.options, f"{config_path}: mesh.options.")
        if not self.config.storage:
            require_roles(self.config.mesh.scheme)
        self._data_dir = config_path.parent / self.config.data_dir
        self.inner_client = InnerClient(self.config.id, self._on_call)
        self._discovered: dict[str, Peer] = {}
        self._node: Node | None = None
        self._ingest: Ingest | None = None
        self._store: SqliteStore | None = None
        self._turn: asyncio.Handle | None = None
        self._wake: asyncio.TimerHandle | None = None
        self._tidy: asyncio.TimerHandle | None = None
        self._redialling: asyncio.TimerHandle | None = None
        self._recovery: asyncio.TimerHandle | None = None
        self._committed_bytes = 0
        # Called when the store has been tidied.
        self.on_quiet: Callable[[], None] = lambda: None

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """On leaving, it raises the error that ended the node, if one did."""
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        async with contextlib.AsyncExitStack() as stack:
            if self.config.pid_file:
                stack.enter_context(
                    pid_file.holding(self._config_path.parent / self.config.pid_file)
                )
            self._transport = Transport(
                self._profile.identity, self._on_frame, self._on_call, self._warn
            )
            stack.callback(self._transport.close)
            self._admit()
            await self._transport.listen(self.config.listen)
            stack.callback(self._cancel_timers)
            stack.callback(self._stop_protocol)
            self._start_protocol()
            self._redial(_FIRST_REDIAL_S)
            self._start_extras(stack)
            _tell(logging.INFO, "started", f"node {self.config.id} listens on {self.config.listen}")
            yield
            self._guarded(self._tidy_store)
            self.end()
            await self.ended

    def _cancel_timers(self) -> None:
        for timer in (self._turn, self._wake, self._tidy, self._redialling, self._recovery):
            if timer:
                timer.cancel()

    def _start_extras(self, stack: contextlib.AsyncExitStack) -> None:
        """Starts MQTT intake, discovery and metrics, each imported only if configured."""
        config, folder = self.config, self._config_path.parent
        if config.mqtt:
            from anyk.node.ingest import Ingest

            self._ingest = Ingest(
                config, config.mqtt, folder, self.inner_client, self._warn, self._count
            )
            task = asyncio.create_task(self._ingest.run())
            task.add_done_callback(
                lambda _: None if task.cancelled() else self.end(task.exception())
            )
            stack.push_async_callback(self._ingest.stop, task)
        if config.discovery:
            from anyk.node.discovery import Beacons

            beacons = Beacons(
                config.discovery, self._profile, config.listen, self._on_beacon, self._warn
            )
            stack.callback(beacons.close)
        if config.metrics:
            from anyk.common.net.monitoring import Monitor
            from anyk.node.metrics import snapshot_of

            monitor = Monitor(config.metrics, lambda: snapshot_of(self.config, self._describe()))
            stack.callback(monitor.close)

    def _describe(self) -> Description | None:
        if self._node is None:
            return None
        self._node.host.timers.now = self._loop.time()
        return self._node.describe(Describe())

    def _own_problems(self) -> list[str]:
        return self._ingest.problems() if self._ingest else []

    def end(self, error: BaseException | None = None) -> None:
        """Ends the daemon. After an unexpected error, the state in memory cannot be trusted."""
        if self.ended.done():
            return
        if error:
            self.ended.set_exception(error)
        else:
            self.ended.set_result(None)

    def _start_protocol(self) -> None:
        owner = Owner(self._profile.mesh_key, self._profile.id)
        self._store = open_store(self._data_dir, owner)
        self._guarded(self._build_node, self._store)

    def _build_node(self, store: SqliteStore) -> None:
        record_setup(store, self.config)
        timers = Timers(self._loop.time())
        timers.wall_offset_s = time.time() - timers.now
        host = Host(self._profile, store, random.Random(), timers)
        # Looked up by name, since a daemon does not otherwise depend on the lab.
        node_type = resolve_name(_LIARS)[lie] if (lie := ordered_lie(host)) else Node
        node: Node = node_type(host, self._scheme)
        self._node = node
        node.find_problems = self._own_problems
        # Deferred, since the revocation may have arrived over the link that it closes.
        node.revocations.on_news.append(lambda: host.timers.after(0, self._admit))
        self._admit()
        links = node.host.links
        links.on_up.append(lambda name: _tell(logging.INFO, "link_up", f"linked to {name}"))
        links.on_down.append(lambda name: _tell(logging.WARNING, "link_down", f"lost {name}"))
        links.on_down.append(lambda name: self._transport.redial([name]))
        self._request_turn()

    def _stop_protocol(self) -> None:
        if self._store:
            self._store.close()
        self._node = self._store = None

    def _guarded(self, action: Callable[..., None], *arguments: object) -> None:
        """If the store fails, the protocol starts afresh from what was last committed."""
        try:
            action(*arguments)
        except sqlite3.Error as error:
            self._stop_protocol()
            if is_damage(error):
                set_aside(self._data_dir, error)
            else:
                text = f"the store failed ({error}); nothing is acknowledged until it works"
                _tell(logging.ERROR, "store_failed", text)
            self._recovery = self._loop.call_later(_RECOVERY_PAUSE_S, self._recover)
        except Exception as error:
            self._stop_protocol()
            self.end(error)

    def _recover(self) -> None:
        try:
            self._start_protocol()
        except (AnykError, OSError) as error:
            _tell(logging.ERROR, "store_failed", str(error))
            self._recovery = self._loop.call_later(5 * _RECOVERY_PAUSE_S, self._recover)

    def _on_frame(self, neighbor: str, data: bytes) -> None:
        if self._node:
            self._guarded(self._node.on_frame, neighbor, data, self._loop.time())
            self._request_turn()

    def _on_call(self, client: bytes, data: bytes, role: Role = Role.OPERATOR) -> None:
        if self._node:
            self._guarded(self._node.on_call, client, data, self._read_clocks(self._node), role)
            self._request_turn()

    def _warn(self, counter: str, text: str) -> None:
        if self._node:
            self._node.host.warn(counter, text)
            self._request_turn()

    def _count(self, counter: str) -> None:
        if self._node:
            self._node.host.counters[counter] += 1

    def _read_clocks(self, node: Node) -> float:
        now = self._loop.time()
        node.host.timers.wall_offset_s = time.time() - now
        return now

    def _request_turn(self) -> None:
        # Deferred, so that all the events waiting now share one commit.
        if self._turn is None:
            self._turn = self._loop.call_soon(self._guarded, self._take_turn)

    def _take_turn(self) -> None:
        self._turn = None
        if self._node is None or self._store is None:
            return
        effects = self._node.drain(self._read_clocks(self._node))
        if self._store.commit():
            self._plan_tidying(self._store)
        self._transport.send(
            effects.frames, [r for r in effects.results if r[0] != INNER_CLIENT_ID]
        )
        for client, result in effects.results:
            if client == INNER_CLIENT_ID:
                self.inner_client.deliver(result)
        for event, text in effects.warnings:
            _tell(logging.WARNING, event, text)
        if self._node.is_outdated:
            _tell(logging.INFO, "reconfigured", "starts afresh, on the operator's order")
            self._build_node(self._store)
        elif self._wake is None or self._wake.when() != effects.wake_at:
            if self._wake:
                self._wake.cancel()
            self._wake = self._loop.call_at(effects.wake_at, self._on_wake)

    def _plan_tidying(self, store: SqliteStore) -> None:
        is_bulk = store.written_bytes - self._committed_bytes >= _BULK_BYTES
        self._committed_bytes = store.written_bytes
        is_soon = is_bulk or store.wastes_room
        epoch_s = (self._node.host.parameters if self._node else self.config.mesh).epoch_s
        wait_s = _TIDY_AFTER_BULK_S + epoch_s if is_soon else _TIDY_EVERY_S
        due = self._loop.time() + wait_s
        if is_bulk or self._tidy is None or due < self._tidy.when():
            if self._tidy:
                self._tidy.cancel()
            self._tidy = self._loop.call_at(due, self._on_tidy_due)

    def _on_tidy_due(self) -> None:
        self._tidy = None
        self._guarded(self._tidy_store)

    def _on_wake(self) -> None:
        self._wake = None
        self._request_turn()

    def drop_caches(self) -> None:
        if self._store:
            self._guarded(self._store.drop_cache)

    def _tidy_store(self) -> None:
        if self._store:
            self._store.tidy()
        self.on_quiet()

    def _redial(self, next_in_s: float) -> None:
        """Redials unlinked neighbours, often at first, while their names may not resolve yet."""
        linked = self._node.host.links.up if self._node else {}
        unlinked = [peer.id for peer in self._peers() if peer.id not in linked]
        self._transport.redial(unlinked, even_if_unmoved=next_in_s == _REDIAL_S)
        later_s = next_wait(next_in_s, _REDIAL_S)
        self._redialling = self._loop.call_later(next_in_s, self._redial, later_s)

    def _peers(self) -> list[Peer]:
        peers = *self._discovered.values(), *self.config.neighbors
        return [peer for peer in peers if not self._is_revoked(peer)]

    def _is_revoked(self, peer: Peer) -> bool:
        return self._node is not None and bytes.fromhex(peer.key) in self._node.revocations.by_key

    def _admit(self) -> None:
        """Tells the transport which clients and neighbours to admit: those not revoked."""
        config, node = self.config, self._node
        configured = {role: getattr(config, f"{role}_key") for role in Role}
        if node:
            successor_of = node.revocations.successor_of
            configured = {r: successor_of(bytes.fromhex(k)).hex() for r, k in configured.items()}
        self._transport.set_clients({role: key for role, key in configured.items() if key})
        self._transport.set_peers(self._peers())
        known = *self._discovered.values(), *config.neighbors
        if node:
            node.neighborhood.shun({peer.id for peer in known if self._is_revoked(peer)})

    def _on_beacon(self, peer: Peer) -> bool:
        node, known = self._node, self._discovered.get(peer.id)
        is_full = known is None and len(self._peers()) >= limits.NEIGHBORS
        # A link that works is not moved, whatever a beacon says.
        if node is None or is_full or self._is_revoked(peer) or peer.id in node.host.links.up:
            return False
        if peer != known:
            self._discovered[peer.id] = peer
            self._guarded(self._admit)
        node.host.timers.now = self._loop.time()
        self._guarded(node.neighborhood.meet, peer.id, peer.position)
        self._request_turn()
        return known is None

    def reload(self) -> None:
        """Rereads the neighbours and the counts."""
        try:
            fresh = load(NodeConfig, self._config_path)
            counts = self.config.mesh.resized(**asdict(size_of(fresh.mesh)))
            mesh = counts if fresh.mesh.revision > self.config.mesh.revision else self.config.mesh
            self.config = self.config.model_copy(
                update={"neighbors": fresh.neighbors, "mesh": mesh}
            )
            self._profile = _profile(self.config, self._config_path)
        except AnykError as error:
            _tell(logging.ERROR, "reload_failed", f"kept the old neighbours: {error}")
            return
        if self._node:
            self._guarded(self._node.reconfigure, self._profile, self._loop.time())
            self._guarded(self._admit)
            self._request_turn()


def _tell(level: int, event: str, text: str) -> None:
    log.log(level, "%s", text, extra={"event": event})


def _profile(config: NodeConfig, config_path: Path) -> Profile:
    identity = read_identity(config_path.parent / config.key_file)
    mesh_key = bytes.fromhex(config.mesh_key)
    certificate = Certificate(config.id, identity.public_key, bytes.fromhex(config.certificate))
    if not certificate.is_issued_by(mesh_key):
        raise InputError(
            f"{config_path}: the certificate is not for node {config.id} with the key in "
            f"{config.key_file}; restore the id, key and certificate that `anyk init` wrote"
        )
    try:
        rulings = read_rulings(config_path.parent)
    except InputError as error:
        # The store and the neighbours have them too, so this is no reason to stay down.
        _tell(logging.WARNING, "revocations_unread", str(error))
        rulings = Rulings()
    return Profile(
        id=config.id,
        identity=identity,
        certificate=certificate,
        mesh_key=mesh_key,
        operator_key=bytes.fromhex(config.operator_key),
        collector_key=bytes.fromhex(config.collector_key),
        is_source=config.source,
        position=config.position,
        neighbors={peer.id: peer.position for peer in config.neighbors},
        parameters=config.mesh,
        tuning=config.tuning,
        is_storage=config.storage,
        allows_faults=config.allow_faults,
        discovers=config.discovery is not None,
        rulings=rulings,
    )
