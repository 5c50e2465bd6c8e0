"""A mesh as its nodes' disks describe it, for reading them when mesh.toml is lost."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import reduce
from pathlib import Path
from typing import NoReturn

from anyk.client.mesh_folder import COLLECTOR_KEY_FILE, MESH_FILE, NODE_FILE, OPERATOR_KEY_FILE
from anyk.collector.decode.report import Report
from anyk.collector.query.disks import Disks, OpenStore
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.codes.discus.coding import Coding
from anyk.common.codes.discus.packing import Noted
from anyk.common.config.key_history import KeyHistory
from anyk.common.config.schema import (
    Member,
    MeshConfig,
    NodeConfig,
    Reference,
    load,
    read_identity,
    read_rulings,
)
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.common.data.rows import Block
from anyk.common.errors import DamagedError, InputError
from anyk.common.keys import Identity
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage import pages
from anyk.common.storage.records import (
    AMENDMENT,
    BIRTH,
    CODING,
    FOREVER,
    PROGRESS,
    SETUP,
    SIZE,
    Setup,
    Size,
    stored_rulings,
)
from anyk.common.storage.store import ignore_damage
from anyk.node.protocol.membership.sizing import size_of, sized
from anyk.node.sqlite_store import setup_of


class _Disk:
    """What one store says of its node and its mesh. Older versions of anyk wrote no Setup."""

    def __init__(self, store: OpenStore, folder: Path) -> None:
        database, self.node = store.database, store.owner.node
        self.folder = store.folder
        self.size, self.coding = SIZE.get(database), CODING.get(database)
        own, birth = SETUP.get(database), BIRTH.get(database)
        self.is_source = own.is_source if own else PROGRESS.get(database) is not None
        self.is_storage = own.is_storage if own else not (birth and birth.gaps_through == FOREVER)
        self.problems: list[str] = []
        self.rulings = [stored_rulings(database, ignore_damage)]
        self.setup = own or self._configured(store, [store.folder.parent, folder])
        self.parameters = self._parameters(self.setup) if self.setup else None
        self.amendment = AMENDMENT.get(database)
        if self.parameters and self.amendment:
            self.parameters = self.amendment.applied_to(self.parameters)

    def _configured(self, store: OpenStore, folders: list[Path]) -> Setup | None:
        """Any node.toml of the mesh has the keys and the parameters."""
        for file in (folder / NODE_FILE for folder in folders):
            try:
                config = load(NodeConfig, file) if file.is_file() else None
                self.rulings += [read_rulings(file.parent)] if config else []
            except (InputError, OSError) as error:
                self.problems.append(f"Left out: {error}")
                continue
            if config and config.mesh_key == store.owner.mesh_key.hex():
                return setup_of(config)
            if config:
                self.problems.append(f"Left out: {file} is of another mesh")
        return None

    def _parameters(self, setup: Setup) -> Parameters | None:
        try:
            given = dict(json.loads(setup.parameters))
            # A later version may have added some.
            known = given.keys() & Parameters.model_fields.keys()
            return Parameters.model_validate({name: given[name] for name in known})
        except (ValueError, TypeError):
            self.problems.append(f"Left out: the mesh's parameters in {self.folder} make no sense")
            return None

    @property
    def sizes(self) -> list[Size]:
        configured = size_of(self.parameters) if self.parameters else None
        return [size for size in (self.size, configured) if size]


class DiskMesh(Mesh):
    """The Mesh that collector.key and some data folders describe. Its members are their nodes."""

    lists_all_members = False

    def __init__(self, path: Path, folders: Sequence[Path]) -> None:
        self._path, self._folders = path, folders
        self._collector = read_identity(path / COLLECTOR_KEY_FILE)
        with closing(Disks(folders)) as opened:
            mesh_key = _one_mesh_key(opened.stores)
            self._disks = [_Disk(store, path) for store in opened.stores]
            self._keys_known = self._key_history(mesh_key)
            self._check_collector_key(opened.stores, mesh_key)
        # What could not be used. Reading the disks reports those that are unreadable.
        self.problems = list(dict.fromkeys(p for disk in self._disks for p in disk.problems))
        self.members = _members(self._disks)
        self._parameters = _parameters(self._disks, self._keys_known)
        # Not validated, since addresses and the other keys are unknown, and no reader needs them.
        self.config = MeshConfig.model_construct(
            mesh_key=mesh_key.hex(),
            collector_key=self._collector.public_key.hex(),
            mesh=self._parameters or self._cautious_parameters(),
            nodes=list(self.members.values()),
        )

    @property
    def collector(self) -> Identity:
        return self._collector

    @property
    def keys(self) -> KeyHistory:
        return self._keys_known

    @property
    def knows_operator(self) -> bool:
        return bool(self._recorded_operators) or (self._path / OPERATOR_KEY_FILE).exists()

    def require_operator_key(self) -> None:
        recorded = self._recorded_operators
        if (self._path / OPERATOR_KEY_FILE).exists():
            _ = self.operator
        elif not recorded or not recorded.issubset(self.keys.operator):
            cause = "disagree on it" if recorded else "are from an anyk that did not record it"
            remedy = "" if recorded else f" or any node's {NODE_FILE}"
            raise InputError(
                f"opening a file takes the operator's public key, and these disks {cause}; "
                f"copy {OPERATOR_KEY_FILE}{remedy} to {self._path}"
            )

    @property
    def operator(self) -> Identity:
        identity, recorded = read_identity(self._path / OPERATOR_KEY_FILE), self._recorded_operators
        if recorded and recorded.isdisjoint(self._keys_of(identity)):
            raise InputError(f"{OPERATOR_KEY_FILE} is not this mesh's; take it out of {self._path}")
        return identity

    @property
    def _recorded_operators(self) -> set[bytes]:
        return {disk.setup.operator_key for disk in self._disks if disk.setup}

    def _keys_of(self, identity: Identity) -> set[bytes]:
        return {key for each in identity.line for key in self.keys.line_of(each.public_key)}

    def _key_history(self, mesh_key: bytes) -> KeyHistory:
        """As the disks know it. If all are from before a replacement, the old key still counts."""
        recorded, own = sorted(self._recorded_operators), list[bytes]()
        with suppress(InputError):
            # Oldest first. Revocations lead on from there, as far as these disks have heard.
            own = [e.public_key for e in read_identity(self._path / OPERATOR_KEY_FILE).line[::-1]]
        vouched = [key for key in own if key in recorded]
        keys = KeyHistory((vouched or recorded or own or [b""])[0], self._collector.public_key)
        for rulings in (each for disk in self._disks for each in disk.rulings):
            keys.learn(rulings, mesh_key)
        if vouched or set(recorded) <= set(keys.operator):
            return keys
        # The disks disagree, so no signature can be checked.
        undecided = KeyHistory(b"", self._collector.public_key)
        undecided.merge(keys)
        return undecided

    def client(self, node: str, *, only_sends: bool = False) -> NoReturn:
        raise InputError(f"reaching node {node} takes {MESH_FILE}, which has its address")

    def may_be_up(self, node: str) -> bool:
        return False

    def find_references(self, on_progress: OnProgress = ignore_progress) -> None:
        """Lists DISCUS's references, which takes a pass over all packets.

        Only the packets that are coded against a reference are sure to name it, and they may come
        after the readings that they need.
        """
        codings: set[Coding | None] = {disk.coding for disk in self._disks}
        with closing(Disks(self._folders, self.key)) as opened:
            for packets in _generations(opened.stores, self.key, on_progress):
                for packet in packets:
                    with suppress(DamagedError):
                        if (contents := packet.contents(self._collector)).note:
                            codings.add(Noted(packet, contents).coding)
        references = [
            Reference.model_construct(id=each.rate.reference, field=each.field, key=each.key)
            for each in codings
            if each and each.rate
        ]
        self.config = self.config.model_copy(update={"references": references})

    def qualify(self, report: Report) -> None:
        """Keeps the report from claiming more than the disks show, and says what was assumed."""
        if self._parameters is None:
            report.is_mesh_known = False
            report.problems.append(
                "These disks do not record how many nodes suffice, or how many sources there are. "
                "Only the sources that they name were checked for gaps. "
                f"To check for all, copy any node's {NODE_FILE} to {self._path}."
            )
            return
        count, revision = self._parameters.source_count, self._parameters.revision
        # A source that missed a change of members may be one that was removed.
        current = {d.node for d in self._disks if any(s.revision == revision for s in d.sizes)}
        report.source_count = count + len(set(self.sources) - current) * bool(revision)
        if (unnamed := count - report.sources_named) > 0:
            meaning = (
                "Those are taken to have sent nothing"
                if report.is_complete
                else "Those may have sent readings"
            )
            report.problems.append(
                f"No disk names {unnamed:,} of the mesh's {count:,} sources. {meaning}."
            )

    def _cautious_parameters(self) -> Parameters:
        """With these, every disk is read, and no number of them is taken to suffice."""
        count = max(1, len(self.storage))
        return Parameters.model_construct(
            scheme="unknown",
            any=count,
            any_suffice=False,
            has_versions=True,
            source_count=max(1, len(self.sources)),
            storage_count=count,
        )

    def _check_collector_key(self, stores: list[OpenStore], mesh_key: bytes) -> None:
        if recorded := {disk.setup.collector_key for disk in self._disks if disk.setup}:
            is_right = not recorded.isdisjoint(self._keys_of(self._collector))
        else:
            packets = next(filter(None, _generations(stores, mesh_key)), [])
            is_right = not packets or any(map(self._opens, packets))
        if not is_right:
            raise InputError(
                f"{self._path / COLLECTOR_KEY_FILE} is not the key that these disks are encrypted "
                "to; use the one of their mesh"
            )

    def _opens(self, packet: Packet) -> bool:
        try:
            packet.contents(self._collector)
        except DamagedError:
            return False
        return True


def _one_mesh_key(stores: list[OpenStore]) -> bytes:
    if not (owned := [store for store in stores if store.owner.mesh_key]):
        raise InputError(
            f"{stores[0].folder} has lost the record of its mesh; add another disk of that mesh"
        )
    first = owned[0]
    for other in owned:
        if other.owner.mesh_key != first.owner.mesh_key:
            raise InputError(
                f"{first.folder} and {other.folder} belong to different meshes; "
                "give the disks of one mesh at a time"
            )
    return first.owner.mesh_key


def _members(disks: list[_Disk]) -> dict[str, Member]:
    # The links are unknown, so the nodes count as one part.
    nodes = list(dict.fromkeys(disk.node for disk in disks))
    sources = {disk.node for disk in disks if disk.is_source}
    storage = {disk.node for disk in disks if disk.is_storage}
    return {
        node: Member.model_construct(
            id=node,
            address="",
            key="",
            source=node in sources,
            storage=node in storage,
            neighbors=nodes,
        )
        for node in nodes
    }


def _parameters(disks: list[_Disk], keys: KeyHistory) -> Parameters | None:
    """The latest that any disk knows. Where they disagree, the ones that promise least."""
    # A revoked operator may have given an amendment any number.
    sound = [disk for disk in disks if not disk.amendment or keys.still_accepts(disk.amendment)]
    has_later = any(disk.amendment for disk in sound)
    if not (configured := [d.parameters for d in (sound if has_later else disks) if d.parameters]):
        return None
    size = reduce(Size.merged, (size for disk in disks for size in disk.sizes))
    found = (sized(each, size) for each in configured)
    return max(found, key=lambda each: (each.amendment, not each.any_suffice, each.any))


def _generations(
    stores: list[OpenStore], mesh_key: bytes, on_progress: OnProgress = ignore_progress
) -> Iterator[list[Packet]]:
    """The packets that decode, a generation at a time. The collection reports any damage."""
    holding: dict[int, list[OpenStore]] = {}
    for store in stores:
        with suppress(DamagedError):
            for generation in pages.stored_generations(store.database, 0):
                holding.setdefault(generation, []).append(store)
    for done, generation in enumerate(sorted(holding)):
        on_progress(done, len(holding))
        system = LinearSystem()
        for store in holding[generation]:
            with suppress(DamagedError):
                for block in _blocks(store, generation):
                    system.add(block, store.owner.node)
        yield system.solve(mesh_key).packets if system.packets else []


def _blocks(store: OpenStore, generation: int) -> Iterator[Block]:
    cursor: pages.Cursor | None = generation, 0
    while cursor and cursor[0] == generation:
        page = pages.read_page(store.database, cursor, generation + 1, ignore_damage)
        yield from page.whole_blocks()
        cursor = page.next
