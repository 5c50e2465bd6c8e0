"""Which files the nodes in reach hold. Each knows only of its own, so all are asked."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field

from anyk.collector.holders import Holder, Holders
from anyk.common.errors import AnykError, DamagedError
from anyk.common.regenerating.catalog import Entry, FileKey, Rank, name_hash
from anyk.common.regenerating.dossiers import FileList, Listed, ListFiles


@dataclass
class StoredFile:
    """One put, by the highest record of it that any node has."""

    entry: Entry
    rank: Rank
    holders: dict[str, int]
    # Nodes that have anything of it.
    keepers: dict[str, Listed] = field(default_factory=dict)

    @property
    def intact(self) -> list[str]:
        return [
            node
            for node, fragment in self.holders.items()
            if node in self.keepers and fragment in self.keepers[node].holding.intact
        ]

    @property
    def margin(self) -> int:
        """How many more holders it can lose. Below zero, too few are in reach."""
        return len(self.intact) - self.entry.code.k

    def summary(self) -> dict[str, object]:
        entry, code = self.entry, self.entry.code
        return {
            "name": entry.name,
            "size": entry.size_bytes,
            "sha256": entry.sha256.hex(),
            "n": code.n,
            "k": code.k,
            "d": code.d,
            "code": code.name,
            "holders": list(self.holders),
            "intact": self.intact,
            "can_lose": self.margin,
        }


class Inventory:
    def __init__(self, operator_key: bytes) -> None:
        self.problems: list[str] = []
        self.nodes: dict[str, list[Holder]] = defaultdict(list)
        self.puts: dict[FileKey, StoredFile] = {}
        self._operator_key = operator_key
        self._keepers: dict[FileKey, dict[str, Listed]] = defaultdict(dict)

    @property
    def latest(self) -> dict[str, StoredFile]:
        """By name. Removals are among them."""
        by_age = sorted(self.puts.values(), key=lambda each: (each.entry.revision, each.entry.id))
        return dict(sorted({each.entry.name: each for each in by_age}.items()))

    @property
    def files(self) -> dict[str, StoredFile]:
        return {name: each for name, each in self.latest.items() if not each.entry.is_removed}

    async def take(self, holders: Holders, name: str | None = None) -> "Inventory":
        """Of all files, or of those with one name."""
        first = ListFiles((name_hash(name), 0), is_one_name=True) if name else ListFiles()
        async with asyncio.TaskGroup() as asking:
            while found := await holders.find(1024):
                for holder in found:
                    asking.create_task(self._read(holder, first, name))
        self.problems[:0] = holders.problems
        return self

    async def _read(self, holder: Holder, query: ListFiles, name: str | None) -> None:
        try:
            while True:
                page = await holder.ask(query, FileList)
                for listed in page.files:
                    if name is None or listed.entry is None or listed.entry.name == name:
                        self._note(holder.node, listed)
                if page.next is None:
                    break
                if page.next <= query.start:
                    raise DamagedError("it lists the same files again and again")
                query = ListFiles(page.next, query.is_one_name)
            self.nodes[holder.node].append(holder)
        except AnykError as error:
            self.problems.append(f"stopped reading node {holder.node}: {error}")

    def _note(self, node: str, listed: Listed) -> None:
        key, rank, entry = listed.holding.key, listed.holding.rank, listed.entry
        self._keepers[key][node] = listed
        known = self.puts.get(key)
        if entry is None or rank is None or (known and known.rank >= rank):
            return
        is_as_claimed = (entry.key, entry.is_removed) == (key, rank[0])
        if is_as_claimed and entry.is_signed_by(self._operator_key):
            self.puts[key] = StoredFile(entry, rank, listed.holders, self._keepers[key])
        else:
            self.problems.append(f"node {node} lists a file that the operator did not sign")
