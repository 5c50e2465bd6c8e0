"""Which files the nodes in reach hold. Each knows only of its own, so all are asked."""

import asyncio
import re
from collections import defaultdict
from dataclasses import dataclass, field

from anyk.collector.query.holders import Holder, Holders
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.errors import AnykError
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
    holders: dict[str, int]
    # Nodes that have anything of it.
    keepers: dict[str, Listed] = field(default_factory=dict)

    @property
    def intact(self) -> list[str]:
        return [
            node
            for node, fragment in self.holders.items()
            if node in self.keepers and fragment in self.keepers[node].summary.intact
        ]

    @property
    def margin(self) -> int:
        """How many more nodes it can lose, replaced holders included."""
        return sum(bool(each.summary.intact) for each in self.keepers.values()) - self.entry.code.k

    def summary(self) -> dict[str, object]:
        entry, code = self.entry, self.entry.code
        return {
            "size": entry.size_bytes,
            "n": code.n,
            "k": code.k,
            "d": code.d,
            "code": code.name,
            "holders": list(self.holders),
            "intact": self.intact,
            "can_lose": self.margin,
        }


class Inventory:
    """The files that the nodes in reach list. It accepts only entries that the operator signed."""

    def __init__(self, mesh: Mesh, *, checks_signatures: bool = True) -> None:
        self._operator_key = mesh.operator_key if checks_signatures else None
        self.problems: list[str] = []
        self.nodes: dict[str, list[Holder]] = defaultdict(list)
        self.puts: dict[FileKey, StoredFile] = {}
        self._mesh = mesh
        self._keepers: dict[FileKey, dict[str, Listed]] = defaultdict(dict)

    @property
    def files(self) -> dict[str, StoredFile]:
        """By name. Two puts that did not know of each other both stay, the older as NAME~ID."""
        replaced = {(key[0], old) for key, each in self.puts.items() for old in each.entry.replaces}
        kept = (s for key, s in self.puts.items() if not (s.entry.is_removed or key in replaced))
        files: dict[str, StoredFile] = {}
        for each in sorted(kept, key=lambda s: (s.entry.put_at_s, s.entry.id), reverse=True):
            name = each.entry.name
            files[f"{name}~{each.entry.id:015x}" if name in files else name] = each
        return dict(sorted(files.items()))

    def secret_of(self, entry: Entry) -> FileSecret:
        return FileSecret.opened(entry.secret, self._mesh.collector, self._mesh.operator_key)

    async def take(self, holders: Holders, name: str | None = None) -> "Inventory":
        """Asks every holder for all its files, or for those with one name."""
        names = dict.fromkeys([name, name and _NAMESAKE.sub("", name)])
        async with asyncio.TaskGroup() as asking:
            while found := await holders.find(1024):
                for holder in found:
                    asking.create_task(self._read(holder, list(names)))
        self.problems[:0] = holders.problems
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
        if is_as_claimed and (not self._operator_key or entry.is_signed_by(self._operator_key)):
            self.puts[key] = StoredFile(entry, precedence, listed.holders, self._keepers[key])
        else:
            self.problems.append(f"node {node} lists a file that the operator did not sign")
