"""The fixed bounds that every party enforces. Those a user can change are in `settings`."""

KIB = 1024
MIB = 1024 * KIB

NODE_ID_BYTES = 64
TOPIC_BYTES = 1 * KIB
# In one collection's filter.
TOPIC_FILTERS = 64
# What a segment's name says of its times and topics.
SUMMARY_BYTES = 4 * KIB
NODES = 2**31
NEIGHBORS = 1024
SOURCES = 65_536
# The most slices that a packet is cut into, and so the largest M of a mesh that slices.
SLICES = 4096
REVOCATIONS = 4096
# How often the collector's key can be replaced, and the operator's.
REPLACEMENTS = 255
# The signatures that one endorsement lists.
ENDORSED = 4096
COORDINATE = 1e12
# For a node's holdings: incarnations of sources, and the packets and the gaps in each.
SERIES = 2 * SOURCES
INCARNATIONS = 4096
PACKETS_IN_SERIES = 2**48
HELD_RANGES = 1024
# Of one operator's key.
WRITE_OFFS, WRITE_OFF_BYTES = 256, 2 * MIB
# The starts of a source that one settlement lists.
BOOTS = 8192

# Reserved in each packet for its header, its signature and one reading's topic.
PACKET_OVERHEAD_BYTES = 2 * KIB
LARGEST_PACKET_BYTES = 1 * MIB
# A packet's readings before compression, so that a small packet cannot unpack to a huge one.
UNPACKED_BYTES = 4 * MIB

# One node's rows of one generation travel in one frame.
BLOCK_BYTES = 6 * MIB
FRAME_BYTES = 8 * MIB
# A node stops adding rows to a page of query results once it has this many bytes.
PAGE_BYTES = 256 * KIB

BATCH_BYTES = 2 * MIB
# A reading that is too large for a packet, and is stored in parts.
PAYLOAD_BYTES = 16 * MIB

FILE_NAME_BYTES = 1 * KIB
# The files that one node may hold fragments of. It remembers as many removals.
FILES = 16_384

ROUTE_HOPS = 4096
