"""Nodes that lie, for experiments. The protocol knows nothing of them.

A driver builds one in place of a `Node` when the store has a fault order with a lie.
"""

from anyk.common.impairments import Lie
from anyk.lab.faults.lies import data, numbers, relaying
from anyk.lab.faults.lies.liar import Liar

LIARS: dict[Lie, type[Liar]] = {
    "generation": numbers.Generation,
    "term": numbers.Term,
    "count": numbers.Count,
    "range": numbers.Range,
    "version": numbers.Version,
    "rows": data.Rows,
    "root": data.Root,
    "packets": data.Packets,
    "hold": data.Hold,
    "deny": data.Deny,
    "swallow": relaying.Swallow,
    "stall": relaying.Stall,
}
