"""Which files the nodes in reach hold. A node may know only of its own, so all are asked."""

import asyncio
import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

from anyk.collector.query.holders import Holder, Holders
from anyk.common.codes.regenerating.code import Code
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.errors import AnykError, WrongKeyError
from anyk.common.net.mesh import Mesh
from anyk.common.storage.fragments import FileList, Listed, ListFiles
from anyk.common.storage.manifest import Entry, FileKey, Precedence, name_hash
from anyk.common.storage.row_reader import Pages

_NAMESAKE = re.compile(r"(?<=.)~[0-9a-f]{15}\Z", re.DOTALL)


@dataclass
class StoredFile:
    """One put of a file, as the manifest with the highest precedence describes it."""

    entry: Entry
    precedence: Precedence
    # Each with its fragment. Of a mesh-wide file: the storage nodes that were read, each with 0.
    holders: dict[str, int]
    # Nodes that have anything of it.
    keepers: dict[str, Listed] = field(default_factory=dict)

    @property
    def intact(self) -> list[str]:
        whole = {node: each.summary.intact for node, each in self.keepers.items()}
        if self.entry.code.is_mesh_wide:
            return [node for node in self.holders if whole.get(node)]
        return [node for node, fragment in self.holders.items() if fragment in whole.get(node, ())]

    @property
    def is_whole(self) -> bool:
        return len(self.intact) == len(self.holders) and self.margin >= 0

    @property
    def margin(self) -> int:
        """How many more nodes it can lose in the worst case, replaced holders included."""
        return len(self._shares) - self.needed

    @property
    def needed(self) -> int:
        """How many of the nodes that have a part of it suffice, whichever those are."""
        k, shares = self.entry.code.k, self._shares
        if (short := k - sum(shares)) > 0:
            return len(shares) + -(-short // max(shares, default=1))
        return next(count for count, total in enumerate(accumulate(shares), 1) if total >= k)

    @property
    def _shares(self) -> list[int]:
        """How many fragments count at each node that has any, fewest first."""
        counts = (len(set(each.summary.intact)) for each in self.keepers.values())
        return sorted(n if self.entry.code.is_mesh_wide else 1 for n in counts if n)

    def summary(self) -> dict[str, object]:
        return {
            "size": self.entry.size_bytes,
            **shape_as_json(self.entry.code, len(self.holders), self.needed),
            "holders": list(self.holders),
            "intact": self.intact,
            "can_lose": self.margin,
        }


def shape_as_json(code: Code, holders: int, needed: int) -> dict[str, object]:
    """Whatever the code, any k of the n holders return the file, and a repair has d helpers."""
    d = needed if code.is_mesh_wide else code.d
    return {"n": holders, "k": needed, "d": d, "code": code.name}


def why_left_out(name: str) -> str:
    return (
        f"{name!r} is left out: a revoked operator's key signed it. If it is yours, keep it with "
        "`anyk revoke DIR --endorse NAME`, and if not, `anyk rm` it"
    )


class Inventory:
    """The files that the nodes in reach list. It accepts only entries that the operator signed."""

    def __init__(self, mesh: Mesh, *, checks_signatures: bool = True) -> None:
        if checks_signatures:
            mesh.require_operator_key()
        self._checks_signatures = checks_signatures
        self.problems: list[str] = []
        self.nodes: dict[str, list[Holder]] = defaultdict(list)
        self.puts: dict[FileKey, StoredFile] = {}
        # Those that a former operator's key signed, and the authority has not endorsed.
        self.unendorsed: dict[FileKey, StoredFile] = {}
        self._mesh = mesh
        self._keepers: dict[FileKey, dict[str, Listed]] = defaultdict(dict)

    @cached_property
    def files(self) -> dict[str, StoredFile]:
        """By name. Two puts that did not know of each other both stay, the older as NAME~ID."""
        replaced = {(key[0], old) for key, each in self.puts.items() for old in each.entry.replaces}
        kept = (s for key, s in self.puts.items() if not (s.entry.is_removed or key in replaced))
        files: dict[str, StoredFile] = {}
        for each in sorted(kept, key=lambda s: (s.entry.put_at_s, s.entry.id), reverse=True):
            name = each.entry.name
            files[f"{name}~{each.entry.id:015x}" if name in files else name] = each
        return dict(sorted(files.items()))

    def inside(self, folder: str) -> dict[str, StoredFile]:
        """The files whose names begin with the folder's and a slash, by the rest of the name."""
        prefix = folder.removesuffix("/") + "/"
        return {n.removeprefix(prefix): f for n, f in self.files.items() if n.startswith(prefix)}

    def unendorsed_as(self, name: str) -> list[StoredFile]:
        """The unendorsed puts of this name, or of this folder if the name ends in a slash."""
        return [
            each
            for each in self.unendorsed.values()
            if each.entry.name == name or (name.endswith("/") and each.entry.name.startswith(name))
        ]

    def secret_of(self, entry: Entry) -> FileSecret:
        try:
            return FileSecret.opened(entry.secret, self._mesh.collector, self._mesh.keys.operator)
        except WrongKeyError:
            raise WrongKeyError(
                f"collector.key does not open {entry.name!r}; "
                "if that key was replaced, copy the new file here"
            ) from None

    async def take(self, holders: Holders, name: str | None = None) -> "Inventory":
        """Asks every holder for all its files, or for those with one name."""
        names = dict.fromkeys([name, name and _NAMESAKE.sub("", name)])
        async with asyncio.TaskGroup() as asking:
            while found := await holders.find(1024):
                for holder in found:
                    asking.create_task(self._read(holder, list(names)))
        self.problems[:0] = holders.problems
        members = self._mesh.members
        storage = {n: 0 for n in members if n in self.nodes and members[n].storage}
        for stored in self.puts.values():
            if stored.entry.code.is_mesh_wide:
                stored.holders = storage
        self.unendorsed = {key: s for key, s in self.unendorsed.items() if key not in self.puts}
        left_out = {each.entry.name for each in self.unendorsed.values()}
        self.problems += map(why_left_out, sorted(left_out))
        vars(self).pop("files", None)
        return self

    async def _read(self, holder: Holder, names: list[str | None]) -> None:
        try:
            for name in names:
                await self._read_list(holder, name)
            self.nodes[holder.node].append(holder)
        except AnykError as error:
            self.problems.append(f"stopped reading node {holder.node}: {error}")

    async def _read_list(self, holder: Holder, name: str | None) -> None:
        start = (name_hash(name), 0) if name else ListFiles().start
        async for page in Pages(lambda at: holder.ask(ListFiles(at, bool(name)), FileList), start):
            for listed in page.files:
                if name is None or listed.entry is None or listed.entry.name == name:
                    self._note(holder.node, listed)

    def _note(self, node: str, listed: Listed) -> None:
        key, precedence, entry = listed.summary.key, listed.summary.precedence, listed.entry
        self._keepers[key][node] = listed
        known = self.puts.get(key)
        if entry is None or precedence is None or (known and known.precedence >= precedence):
            return
        is_as_claimed = (entry.key, entry.is_removed) == (key, precedence[0])
        stored = StoredFile(entry, precedence, listed.holders, self._keepers[key])
        keys = self._mesh.keys
        if is_as_claimed and (not self._checks_signatures or keys.accepts(entry)):
            self.puts[key] = stored
        elif not (is_as_claimed and keys.signer_of(entry)):
            self.problems.append(f"node {node} lists a file that the operator did not sign")
        elif not entry.is_removed:
            self.unendorsed[key] = stored
