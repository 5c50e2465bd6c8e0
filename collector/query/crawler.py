"""Finds live nodes outward from the attachment points, and keeps a path to each."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from itertools import islice, pairwise

from anyk.collector.query.holders import Holder
from anyk.common.config.key_history import Rulings
from anyk.common.data.packets import Reading, number
from anyk.common.data.samples import Samples
from anyk.common.data.selection import Selection, Sources
from anyk.common.encoding import Codec, Count
from anyk.common.errors import AnykError, DamagedError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client, NoAnswerError, RefusedError
from anyk.common.storage.fragments import FileQuery
from anyk.common.storage.pages import Cursor, Listing, Page, Sightings
from anyk.common.wire import requests
from anyk.common.wire.requests import Describe, Description, Mark, Query, ReplyT

_ATTACH_S = 6.0
_ATTACHMENTS = 64
# Nodes that no crawl has come to are mostly dead, so many are dialled at once.
_STRAGGLERS_AT_ONCE = 512
# Longer than it takes a relay to notice a dead neighbour, and so to name the broken link.
_DESCRIBE_S = 20.0
_FETCH_S = 90.0
_PROBES_AT_ONCE = 256
# Pages on their way all queue at the attachment node.
_FETCHES_AT_ONCE = 32
_UNSEALED: Codec[tuple[int, int, bytes]] = Codec(tuple[Count, Count, bytes])


class _LiveNode:
    def __init__(self, crawler: "MeshCrawler", node: str, description: Description) -> None:
        self._crawler = crawler
        self.node = node
        self.newest_generation = description.newest_generation
        self.born_in_generation = description.born_in_generation
        self.gaps_through = description.gaps_through
        self.evicted_through = description.evicted_through
        self.mark: Mark | None = description.mark
        self.holdings = description.holdings
        self._unsealed = description.unsealed
        source = description.source
        self.sealed = (source.incarnation, source.packets_sealed) if source else None
        self.pending = source.readings_pending if source else 0

    async def page(
        self, start: Cursor, stop: int | None, selection: Selection | None = None
    ) -> Page:
        async with self._crawler.fetching:
            query = requests.Fetch(start, stop, selection=selection)
            return await self._crawler.call(self.node, query, Page, _FETCH_S)

    async def listing(self, start: int, since: Mark | None) -> Listing:
        return await self._crawler.call(
            self.node, requests.Inventory(start, since), Listing, _FETCH_S
        )

    async def sightings(
        self, start: int, sources: dict[str, int] | None, selection: Selection | None = None
    ) -> Sightings:
        async with self._crawler.fetching:
            return await self._crawler.call(
                self.node, requests.Seek(start, sources, selection), Sightings, _FETCH_S
            )

    async def ask(self, query: FileQuery, expected: type[ReplyT]) -> ReplyT:
        async with self._crawler.fetching:
            return await self._crawler.call(self.node, query, expected, _FETCH_S)

    def unsealed_readings(self, mesh: Mesh) -> Iterable[Reading]:
        if self._unsealed is None:
            return ()
        source = self._unsealed.certificate
        if source.node != self.node or not source.is_issued_by(mesh.key):
            raise DamagedError("it comes without the source's certificate")
        text = mesh.collector.decrypt(self._unsealed.encrypted, source.public_key)
        incarnation, first, packed = _UNSEALED.decode(text)
        return number(Samples.unpack(packed), self.node, incarnation, first)


class MeshCrawler:
    """Holders over live nodes. It explores links on demand, and routes round those that fail."""

    def __init__(
        self,
        attachments: Sequence[Client],
        *,
        informs: Mesh | None = None,
        explores: bool = True,
        with_journals: bool = False,
        whole_of: Mesh | None = None,
        sources: Sources | None = None,
    ) -> None:
        """With `whole_of`, it ends by dialling each node of that mesh that it has not come to.

        The mesh that it `informs` learns of the revocations that the nodes know.
        """
        self._informed = informs
        self._asking_for_rulings = asyncio.Lock()
        self._mesh = whole_of
        self._describe = Describe(with_journal=with_journals, sources=sources)
        self._explores = explores
        self.problems: list[str] = []
        self.descriptions: dict[str, Description] = {}
        self.fetching = asyncio.Semaphore(_FETCHES_AT_ONCE)
        self._clients = {client.node: client for client in attachments}
        self._attached: dict[str, None] = {}
        self._links: dict[str, list[str]] = {}
        self._routes: dict[str, str | None] | None = None
        self._found: deque[Holder] = deque()
        self._unexplored: deque[str] = deque()
        self._probes: dict[str, asyncio.Task[None]] = {}

    async def attach(self, grace_s: float = _ATTACH_S) -> None:
        """Once one node has answered, the others get `grace_s` more."""
        failures = await self._attach(list(self._clients), grace_s)
        while not self._attached and (stragglers := self._dial_stragglers()):
            failures += await self._attach(stragglers, grace_s)
        if self._attached:
            return
        if not isinstance(failures[0], NoAnswerError):
            raise AnykError(str(failures[0]))
        if self._mesh and len(failures) > 1:
            raise AnykError(f"none of {len(failures)} nodes answers: {failures[0]}; start them")
        raise AnykError(f"{failures[0]}; start it, or attach to another node with --via")

    async def _attach(self, nodes: list[str], grace_s: float) -> list[AnykError]:
        calls = {
            node: asyncio.create_task(
                self._clients[node].call(self._describe, Description, (), _ATTACH_S)
            )
            for node in nodes
        }
        try:
            waiting = set(calls.values())
            while waiting and all(call.exception() for call in set(calls.values()) - waiting):
                _, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait(calls.values(), timeout=grace_s)
        finally:
            for task in calls.values():
                task.cancel()
        outcomes = await asyncio.gather(*calls.values(), return_exceptions=True)
        for node, outcome in zip(calls, outcomes, strict=True):
            if isinstance(outcome, Description):
                self._attached[node] = None
                self._meet(node, outcome)
            elif isinstance(outcome, NoAnswerError) and self._mesh:
                # Nobody named it, so its silence is no problem to report.
                self._clients[node].close()
            elif isinstance(outcome, AnykError):
                self.problems.append(str(outcome))
            elif isinstance(outcome, Exception):
                raise outcome
        for node in (node for node in nodes if node in self._attached):
            await self._hear_rulings(node, self.descriptions[node])
        return [outcome for outcome in outcomes if isinstance(outcome, AnykError)]

    def _dial_stragglers(self) -> list[str]:
        if not (mesh := self._mesh):
            return []
        unmet = (n for n in mesh.members if n not in self._clients and n not in self._links)
        nodes = list(islice(filter(mesh.may_be_up, unmet), _STRAGGLERS_AT_ONCE))
        self._clients |= {node: mesh.client(node) for node in nodes}
        return nodes

    @property
    def bytes_fetched(self) -> int:
        return sum(client.bytes_received for client in self._clients.values())

    def stop(self) -> None:
        """Cancels the probes, and leaves the connections open."""
        for probe in self._probes.values():
            probe.cancel()

    def close(self) -> None:
        self.stop()
        for client in self._clients.values():
            client.close()

    async def find(self, count: int) -> list[Holder]:
        while not self._found:
            while self._unexplored and len(self._probes) < _PROBES_AT_ONCE:
                node = self._unexplored.popleft()
                if node not in self._links and node not in self._probes:
                    self._probes[node] = asyncio.create_task(self._probe(node))
            if not self._probes:
                if not (stragglers := self._dial_stragglers()):
                    return []
                await self._attach(stragglers, _ATTACH_S)
                continue
            # The first to answer wins, so a neighbour that has just died holds nobody up.
            await asyncio.wait(self._probes.values(), return_when=asyncio.FIRST_COMPLETED)
        return [self._found.popleft() for _ in range(min(count, len(self._found)))]

    async def call(
        self, node: str, query: Query, expected: type[ReplyT], patience_s: float
    ) -> ReplyT:
        """Tries the shortest known path, and strikes out what fails until none is left."""
        while path := self._path_to(node):
            try:
                return await self._clients[path[0]].call(query, expected, path[1:], patience_s)
            except RefusedError as error:
                link = error.refusal.broken_link
                if link is None or link not in pairwise(path):
                    raise
                self._cut(*link)
            except NoAnswerError:
                if len(path) > 1 and self._clients[path[0]].is_connected:
                    self._cut(*path[-2:])
                else:
                    self._attached.pop(path[0], None)
                    self._routes = None
        raise NoAnswerError(f"node {node} can no longer be reached")

    async def _probe(self, node: str) -> None:
        try:
            description = await self.call(node, self._describe, Description, _DESCRIBE_S)
            await self._hear_rulings(node, description)
            self._meet(node, description)
        except NoAnswerError:
            pass  # Dead nodes are expected, so this is no problem to report.
        except AnykError as error:
            self.problems.append(str(error))
        finally:
            del self._probes[node]

    async def _hear_rulings(self, node: str, description: Description) -> None:
        """Keys may have been replaced since this copy of mesh.toml was made."""

        def knows_more(mesh: Mesh) -> bool:
            known = mesh.keys
            has_more = description.revocations > len(known.successors)
            return has_more or description.endorsements > len(known.endorsed)

        # Format 1 has no holdings, and no such query.
        if (mesh := self._informed) and description.holdings and knows_more(mesh):
            async with self._asking_for_rulings:
                with contextlib.suppress(AnykError):
                    while knows_more(mesh):
                        query = requests.ListRulings(list(mesh.keys.endorsed))
                        if not mesh.learn(await self.call(node, query, Rulings, _DESCRIBE_S)):
                            break

    def _meet(self, node: str, description: Description) -> None:
        self.descriptions[node] = description
        self._links[node] = list(description.linked)
        self._routes = None
        if self._explores:
            self._unexplored.extend(description.linked)
        self._found.append(_LiveNode(self, node, description))

    def _cut(self, here: str, there: str) -> None:
        if there in self._links[here]:
            self._links[here].remove(there)
            self._routes = None

    def _path_to(self, node: str) -> list[str]:
        if self._routes is None:
            self._routes = dict.fromkeys(self._attached)
            frontier = list(self._attached)
            for here in frontier:
                for there in self._links.get(here, ()):
                    if there not in self._routes:
                        self._routes[there] = here
                        frontier.append(there)
        path = [node] if node in self._routes else []
        while path and (previous := self._routes[path[-1]]) is not None:
            path.append(previous)
        return path[::-1]


def attachment_points(mesh: Mesh, via: Sequence[str]) -> list[str]:
    """These nodes, or else some of those that may answer."""
    if via:
        return list(dict.fromkeys(via))
    if not (nodes := [node for node in mesh.members if mesh.may_be_up(node)]):
        raise AnykError("no node is running; start them with `anyk up`")
    return nodes[:: math.ceil(len(nodes) / _ATTACHMENTS)]


@contextlib.asynccontextmanager
async def crawling(
    mesh: Mesh,
    via: Sequence[str] = (),
    grace_s: float = _ATTACH_S,
    *,
    with_journals: bool = False,
    sources: Sources | None = None,
) -> AsyncIterator[MeshCrawler]:
    clients = list(map(mesh.client, attachment_points(mesh, via)))
    crawler = MeshCrawler(
        clients,
        informs=mesh,
        with_journals=with_journals,
        whole_of=None if via else mesh,
        sources=sources,
    )
    with contextlib.closing(crawler):
        await crawler.attach(grace_s)
        yield crawler
