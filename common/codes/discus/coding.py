"""The DISCUS settings that a source is given."""

from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.encoding import NodeId

# Each has a syndrome of its own, which bounds the work of decoding.
BLOCK_SAMPLES = 1024
MOST_BITS, MOST_DECIMALS = 24, 12

FieldName = Annotated[str, Meta(min_length=1, max_length=128)]


class Rate(Struct, array_like=True, frozen=True):
    """The reference that a source codes against, and how much it keeps of each sample."""

    reference: NodeId
    # The low bits that are kept of each sample's step.
    bits: Annotated[int, Meta(ge=1, le=MOST_BITS)]
    # How many samples in a block may differ from the reference by more than those allow.
    corrections: Annotated[int, Meta(ge=0, le=BLOCK_SAMPLES)]
    # A step larger than this is taken for an outlier, and gets a correction of its own.
    jump: Annotated[int, Meta(ge=0, le=2**62)] | None = None


class Coding(Struct, array_like=True, frozen=True):
    """Which number in a source's readings DISCUS codes, at what resolution and rate."""

    field: FieldName
    # What pairs a sample with the reference's. By default, the reading's time.
    key: FieldName | None
    # Values lie this many units of their last decimal place apart.
    step: Annotated[int, Meta(ge=1, le=10**12)]
    decimals: Annotated[int, Meta(ge=0, le=MOST_DECIMALS)]
    # None at a reference, whose readings stay whole.
    rate: Rate | None = None
