"""Tracks an experiment's readings outside the mesh, to check what is recovered."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from random import Random

from anyk.common.data.packets import Reading
from anyk.common.data.samples import Samples
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client, NoAnswerError, RefusedError
from anyk.common.wire.requests import Append, Description, Stored
from anyk.lab.faults.scenario import Workload

_PATIENCE_S = 2.0


@dataclass
class Batch:
    """Readings that a source acknowledged together, and whether they are spread."""

    source: str
    data: list[bytes]
    receipt: Stored
    is_spread: bool = False
    is_on_source: bool = True


class Ledger:
    """Generates and sends the workload, and counts its readings as recovered, waiting or lost."""

    def __init__(self, mesh: Mesh, workload: Workload, run: int) -> None:
        """`run` tells these readings from those of other runs on the same mesh."""
        self.acknowledged: list[Batch] = []
        # Also those whose acknowledgement never came, which may or may not be stored.
        self.offered: set[tuple[str, bytes]] = set()
        self.transmissions = 0
        self._mesh = mesh
        self._workload = workload
        self._prefix = b"%08x " % run
        self._rng = Random(run)
        self._clients: dict[str, Client] = {}
        self._payloads_sent: dict[tuple[str, int], int] = {}

    def close(self) -> None:
        self.forget(list(self._clients))

    def forget(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            if client := self._clients.pop(node, None):
                client.close()

    async def sense(self, sources: Iterable[str]) -> None:
        await asyncio.gather(*(self._offer(source, self._generate(source)) for source in sources))

    def observe(self, answers: Mapping[str, Description]) -> None:
        for node, answer in answers.items():
            sent = answer.counters.get("payloads_sent", 0)
            self.transmissions += sent - self._payloads_sent.get((node, answer.mark[0]), 0)
            self._payloads_sent[node, answer.mark[0]] = sent
        for batch in self.acknowledged:
            if not batch.is_spread and batch.source in answers:
                state = answers[batch.source].source
                if state and state.continues(batch.receipt.incarnation):
                    batch.is_spread = batch.receipt.next_reading <= state.first_pending_reading
                else:
                    batch.is_on_source = False

    def note_wiped(self, nodes: Iterable[str]) -> None:
        wiped = set(nodes)
        for batch in self.acknowledged:
            batch.is_on_source &= batch.source not in wiped

    def account(self, readings: Iterable[Reading]) -> dict[str, int]:
        """Each acknowledged reading is recovered, waiting at its source, or lost."""
        found = Counter((r.source, r.data) for r in readings if r.data.startswith(self._prefix))
        totals = dict.fromkeys(("acknowledged", "spread", "recovered", "waiting", "lost"), 0)
        for batch in self.acknowledged:
            recovered = sum((batch.source, data) in found for data in batch.data)
            is_waiting = batch.is_on_source and not batch.is_spread
            totals["acknowledged"] += len(batch.data)
            totals["spread"] += len(batch.data) * batch.is_spread
            totals["recovered"] += recovered
            totals["waiting" if is_waiting else "lost"] += len(batch.data) - recovered
        return totals | {"wrong": found.total() - len(found.keys() & self.offered)}

    def _generate(self, source: str) -> list[bytes]:
        size, data = self._workload.size, []
        for _ in range(self._workload.readings):
            label = self._prefix + b"%d " % len(self.offered)
            data.append(
                label + self._rng.randbytes(size).hex().encode()[: max(0, size - len(label))]
            )
            self.offered.add((source, data[-1]))
        return data

    async def _offer(self, source: str, data: list[bytes]) -> None:
        if source not in self._clients:
            self._clients[source] = self._mesh.client(source)
        request = Append(self._rng.getrandbits(60), 0, Samples(data))
        try:
            receipt = await self._clients[source].call(request, Stored, patience_s=_PATIENCE_S)
        except NoAnswerError:
            return
        except RefusedError as error:
            if not error.refusal.temporary:
                raise
            return
        self.acknowledged.append(Batch(source, data, receipt))
