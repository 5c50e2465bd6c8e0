"""A node's description, as metrics."""

import math

from anyk.common.config.schema import NodeConfig
from anyk.common.net.monitoring import Snapshot
from anyk.common.wire.audits import Charge
from anyk.common.wire.requests import Description

# These are there from the start, so that a rate sees their first rise.
_COUNTERS = {
    "frames_sent": "Frames sent to neighbours.",
    "bytes_sent": "Bytes in those frames.",
    "payloads_sent": "One-hop sends that carried a packet.",
    "messages_received": "Protocol messages from neighbours.",
    "segments_resent": "Frames sent again after a loss.",
    "links_lost": "Times that a link went down.",
    "links_lagged": "Times that a link began to lag.",
    "packets_folded": "Packets added to this node's rows.",
    "packets_spread": "Packets of this source that became spread.",
    "segments_made": "Segments that this source compacted its packets into.",
    "segments_spread": "Those that became spread.",
    "packets_healed": "Packets of which it stored more combinations.",
    "packets_flooded": "Packets that it flooded, because a member may be lying.",
    "audits": "Proofs of other nodes' shares that it asked for and got.",
    "audits_failed": "Those that were false.",
    "rows_corrected": "False combinations that it had been dealt, and replaced.",
    "packets_refused": "Packets not stored for lack of room.",
    "packets_rejected": "Packets that failed the signature check.",
    "batches_refused": "Batches of readings that were refused.",
    "generations_evicted": "Generations let go to make room.",
    "generations_expired": "Generations let go for their age.",
    "records_damaged": "Stored records that failed their checksum.",
    "malformed_messages": "Messages dropped as malformed.",
    "strangers_refused": "Connections refused for an unknown key.",
    "mqtt_messages_dropped": "MQTT messages too large, or at QoS 0 with a full inbox.",
    "mqtt_messages_too_large": "Those whose payload or topic is over the limit.",
    "mqtt_messages_untimed": "MQTT messages stored with their time of arrival, for want of theirs.",
    "mqtt_sessions_taken": "Times that another client with this id took the MQTT session.",
}


def snapshot_of(config: NodeConfig, state: Description | None) -> Snapshot:
    labels = {"node": config.id}
    if state is None:
        return Snapshot(labels, {}, {}, ["the store has failed; see the log"])
    counters = {
        name.replace("bytes_sent", "sent_bytes"): (
            state.counters.get(name, 0),
            _COUNTERS.get(name, f"{name.replace('_', ' ').capitalize()}."),
        )
        for name in {**_COUNTERS, **state.counters}
    }
    # A node may lack a packet honestly.
    suspects = {each.node for each in state.suspicions if each.charge != Charge.NO_SHARE}
    gauges: dict[str, tuple[float, str]] = {
        "neighbors": (len(config.neighbors), "Configured neighbours."),
        "neighbors_linked": (len(state.linked), "Neighbours that are up."),
        "mesh_nodes": (state.size.storage_count, "The n that it stores for."),
        "mesh_sources": (state.size.source_count, "The k that it stores for."),
        "newest_generation": (state.newest_generation, "The highest generation seen."),
        "packets_lacking": (state.packets_lacking, "Known of, and neither held nor let go."),
        "packets_to_heal": (state.packets_to_heal, "Held, in too few combinations."),
        "any_now": (state.any_now, "The nodes that are to suffice."),
        "packets_in_custody": (state.packets_in_custody, "Of sleeping neighbours, yet to spread."),
        "suspects": (len(suspects), "Nodes that it has seen lie, or pass a lie on."),
        "flooding_seconds": (state.floods_for_s, "For how much longer it floods its packets."),
        "store_bytes": (state.store_bytes, "The size of the store."),
        "store_limit_bytes": (config.tuning.store_bytes, "Its limit."),
    }
    days = math.inf if state.days_until_full is None else state.days_until_full
    gauges["until_full_seconds"] = (days * 86_400, "At the rate of the last three days.")
    if source := state.source:
        counters["readings_acknowledged"] = (
            source.readings_acknowledged,
            "Since its disk was new.",
        )
        gauges["readings_pending"] = (source.readings_pending, "Acknowledged, and not yet spread.")
        gauges["packets_owed"] = (source.packets_owed, "Spread, and kept for absent nodes.")
    return Snapshot(labels, counters, gauges, state.problems)
