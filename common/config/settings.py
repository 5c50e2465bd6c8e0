"""The numbers that shape the protocol: those a whole mesh shares, and those of one node."""

import math
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from anyk.common import limits
from anyk.common.limits import KIB, MIB

# A timer for much less would be due again before the clock had moved, and so for ever.
SHORTEST_S = 1e-6
Seconds = Annotated[float, Field(ge=SHORTEST_S, le=1e9)]
# What a block spends on naming one packet, at most.
_NAME_BYTES = limits.NODE_ID_BYTES + 24
# Healing's least step doubles what a node stores, which a smaller loss is not worth.
_TOLERATED_LOSS = 0.1
_LEAST_USUAL_ANY = 2


def usual_any(source_count: int, storage_count: int) -> int:
    """The papers' "any k" where few nodes sense, and "any third" where many do."""
    return min(source_count, math.ceil(storage_count / 3))


class Model(BaseModel):
    """The base of all config models: immutable, and without unknown keys, infinities or NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Parameters(Model):
    """The settings that a whole mesh shares: all that a node knows beyond its neighbours."""

    scheme: str = "dec"
    # The scheme's own settings, which it checks itself.
    options: dict[str, bool | int | float | str] = {}
    field: Literal["gf256", "gf65536"] = "gf65536"
    # M: this many nodes suffice.
    any: int = Field(ge=1)
    # Whether M is to stay at its usual value as the mesh grows. So it is if `any` is left out.
    any_follows_size: bool = False
    # Whether the scheme promises that. If not, a collector asks every node that it can reach.
    any_suffice: bool = True
    # Whether the scheme updates packets in place.
    has_versions: bool = False
    # These and the region are where the nodes' own estimates start from.
    source_count: int = Field(ge=1, le=limits.SOURCES)
    storage_count: int = Field(ge=1)
    # Whether only the nodes along the edge of the region store.
    is_perimetric: bool = False
    # Left, bottom, right, top. Absent where positions are missing or say too little.
    region: tuple[float, float, float, float] | None = None
    # `anyk add` and `anyk remove` raise it, so that their counts replace the nodes' estimates.
    revision: int = Field(default=0, ge=0, le=2**31)
    # `anyk reconfigure` raises it, so that its order replaces what a node's config says.
    amendment: int = Field(default=0, ge=0, le=2**31)
    # How many radio neighbourhoods the mesh spans, Σ 1 / (degree + 1). Absent where greedy routes
    # do not reach every node, so that nothing relies on them.
    neighborhoods: float | None = Field(default=None, gt=0)
    # Longer epochs make fewer, fuller packets; readings wait that long on their source alone.
    epoch_s: Seconds = 5.0
    packet_bytes: int = Field(default=64 * KIB, ge=4 * KIB, le=limits.LARGEST_PACKET_BYTES)
    # A silent node may be dead or only cut off. Packets stay pending this long for its sake.
    lost_after_s: Seconds = 30.0
    # Once nodes have been out of reach for this long, the others heal, and repair their files.
    repair_after_s: Seconds = 3600.0
    # A source compacts its packets into a segment this often. Absent where there is no compaction.
    compact_after_s: Seconds | None = None

    @property
    def rows_per_node(self) -> int:
        return math.ceil(self.source_count / self.any)

    @property
    def most_rows(self) -> int:
        """The most rows that fit one block."""
        room = limits.BLOCK_BYTES - self.source_count * _NAME_BYTES
        return room // (self.packet_bytes + 2 * self.source_count)

    def any_among(self, count: int, full_count: int | None = None) -> int:
        """How many nodes are to suffice, once this many of all the storage nodes have healed."""
        full = full_count or self.storage_count
        if count > (1 - _TOLERATED_LOSS) * full:
            return self.any
        return min(math.ceil(self.any * count / full), max(1, count))

    def design(self) -> dict[str, object]:
        """The parameters, without those that the nodes can estimate for themselves."""
        counted = {"source_count", "storage_count", "region", "neighborhoods", "any_follows_size"}
        counted |= {"any"} if self.any_follows_size else set()
        return self.model_dump(exclude=counted, exclude_none=True)

    def resized(self, **counts: object) -> "Parameters":
        """With another `storage_count`, `source_count`, `region` or `revision`. Not checked."""
        resized = self.model_copy(update={**counts, "neighborhoods": None})
        if not self.any_follows_size:
            return resized
        usual = max(_LEAST_USUAL_ANY, usual_any(resized.source_count, resized.storage_count))
        return resized.model_copy(update={"any": usual})

    @property
    def reading_bytes(self) -> int:
        """The largest reading that fits a packet even if it does not compress."""
        return self.packet_bytes - limits.PACKET_OVERHEAD_BYTES - self.packet_bytes // 128

    @model_validator(mode="before")
    @classmethod
    def _assume_a_pair(cls, given: object) -> object:
        """A node that is told no counts starts from the smallest mesh that outlives it."""
        if not isinstance(given, dict):
            return given
        least = given.get("any", _LEAST_USUAL_ANY)
        guesses = {"any": least, "source_count": 1, "storage_count": least}
        return guesses | {"any_follows_size": "any" not in given} | given

    @model_validator(mode="after")
    def _is_feasible(self) -> Self:
        if self.any > self.storage_count:
            raise ValueError(
                f"any = {self.any} is more than the {self.storage_count} connected nodes "
                "that store; lower it"
            )
        if self.rows_per_node > self.most_rows:
            raise ValueError(
                f"any = {self.any} with {self.source_count} sources needs {self.rows_per_node} "
                f"rows a node, over the limit of {limits.BLOCK_BYTES // MIB} MiB a generation; "
                "raise any, or lower the packet size"
            )
        return self


class Tuning(Model):
    """One node's timing and budgets."""

    # A link that is awake carries one small frame each way this often.
    hello_s: Seconds = 2.0
    # A link that nobody needs sleeps, and is probed this often.
    probe_s: Seconds = 60.0
    # A neighbour that does not answer for this long is down. It is pinged many times first.
    dead_after_s: Seconds = 10.0
    # Packets that arrive this close together share one pass over the rows and one sync.
    fold_delay_s: Seconds = 0.2
    # Readings that are not yet spread. Beyond it, new ones are refused.
    backlog_bytes: int = Field(default=64 * MIB, ge=MIB)
    # Spread packets kept for nodes that were away. Beyond it, the oldest are dropped.
    catch_up_bytes: int = Field(default=64 * MIB, ge=0)
    # The whole database. At this size it refuses readings and packets, or evicts its oldest rows.
    store_bytes: int = Field(default=4096 * MIB, ge=64 * KIB)
    when_full: Literal["refuse", "evict"] = "refuse"
    # Rows are evicted after the node has run this long without adding to their generation.
    keep_for_s: Seconds | None = None
    # In an average, a node rests about this long for each hop of its last exchange.
    gossip_pause_s: Seconds = 0.05
    # What counting the mesh may cost the busiest node, in messages a minute. Zero never counts.
    census_budget: float = Field(default=120, ge=0, le=1e9)
    # From each kind of client, and through each neighbour. More are told to come again.
    requests_per_s: float = Field(default=2000, ge=1, le=1e9)
    # What a node downloads to repair, or reads to scrub, unless `anyk repair` asks it to.
    repair_bytes_per_s: int = Field(default=MIB, ge=KIB)
    # Whether it keeps more combinations once many nodes have been gone for `repair_after_s`.
    heals: bool = True
    # It reads all that it stores this often, so that damage is found before more joins it.
    scrub_every_s: Seconds = 86_400.0

    @property
    def backlog_limit(self) -> int:
        """Capped like `catch_up_limit`: with a full store, the node could never fold packets."""
        return min(self.backlog_bytes, self.store_bytes // 2)

    @property
    def catch_up_limit(self) -> int:
        return min(self.catch_up_bytes, self.store_bytes // 4)

    @model_validator(mode="after")
    def _hears_hellos(self) -> Self:
        if self.dead_after_s < 3 * self.hello_s:
            raise ValueError("dead_after_s must be at least three times hello_s")
        return self
