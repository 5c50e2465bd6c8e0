"""The random choices of a service run: its mesh, its stores, and what befalls it."""

from dataclasses import dataclass
from random import Random

from anyk.common.config.settings import Tuning
from anyk.common.impairments import LinkModel
from anyk.common.limits import KIB
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.chaos.random_faults import OTHER_SCHEMES, random_blueprint
from anyk.lab.chaos.tiers import Tiers
from anyk.lab.faults.scenario import Workload

EVENTS = (
    *("add", "remove", "replace", "restore", "clone", "wipe"),
    *("duty_cycle", "slow_link", "slow_node", "outage", "partition", "hardware"),
)
_MOST_NODES = 6


@dataclass(frozen=True)
class Plan:
    """All that is settled before a service run begins."""

    blueprint: Blueprint
    links: LinkModel
    duration_s: float
    workload: Workload
    # "ample", "refuse", "evict" or "expire".
    stores: str
    # For the nodes whose stores are not ample.
    tunings: dict[str, Tuning]
    events: list[str]


def random_plan(rng: Random, scheme: str | None, tiers: Tiers) -> Plan:
    # Beside `slices`, only these three promise a margin, so they get most of the other seeds.
    drawn = rng.choice([*["dec", "dec", "flood", "mix", "mix"] * 4, *OTHER_SCHEMES])
    blueprint = tiers.with_period(random_blueprint(rng, scheme or drawn, _MOST_NODES))
    stores = rng.choice(["ample", "ample", "ample", "refuse", "evict", "expire"])
    nodes, keep_for_s = blueprint.topology.ids, rng.choice([30, 50])
    limited = rng.sample(nodes, rng.choice([len(nodes), rng.randint(1, len(nodes))]))
    tunings = {node: _tuning(rng, stores, keep_for_s) for node in limited if stores != "ample"}
    readings, size = (4, 1400) if stores in ("refuse", "evict") else (rng.choice([2, 5, 9]), 30)
    return Plan(
        blueprint,
        LinkModel(rng.choice([0.001, 0.005, 0.08]), loss=rng.choice([0, 0, 0, 0.05])),
        rng.choice([80, 120, 200]),
        Workload(every=rng.uniform(3, 6), readings=readings, size=size),
        stores,
        tunings,
        rng.choices(EVENTS, k=rng.randint(2, 7)) + tiers.events(blueprint),
    )


def _tuning(rng: Random, stores: str, keep_for_s: float) -> Tuning:
    if stores == "expire":
        return Tuning(keep_for_s=keep_for_s)
    store_bytes = rng.choice([64, 64, 96]) * KIB
    return Tuning(store_bytes=store_bytes, when_full="evict" if stores == "evict" else "refuse")
