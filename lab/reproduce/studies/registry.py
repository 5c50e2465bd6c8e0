"""The studies and their figures, by name."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from anyk.lab.reproduce.figures import Figure
from anyk.lab.reproduce.runs import Runs
from anyk.lab.reproduce.studies import (
    erasure,
    fountain,
    gossip,
    growth,
    ltcds,
    regenerating,
    spreading,
)


class Study(NamedTuple):
    """A group of figures, and the paper that they come from."""

    title: str
    source: str
    # A figure's name is the stem of its files.
    figures: Mapping[str, Callable[[Runs], Figure]]


_ERASURE = "Dimakis, Prabhakaran and Ramchandran, 2006"
_THESIS = "Dimakis, 2008"

STUDIES = {
    "any-k": Study("Decentralized erasure codes", _ERASURE, {"any-k": erasure.any_k}),
    "perimeter": Study("Perimetric storage", _ERASURE, {"perimeter": erasure.perimeter}),
    "fountain": Study("The distributed fountain", "Dimakis, 2005", {"fountain": fountain.fountain}),
    "ltcds": Study(
        "LT codes by random walks",
        "Aly, Kong and Soljanin, 2008",
        {
            "ltcds-02": ltcds.degrees,
            "ltcds-03": ltcds.small_meshes,
            "ltcds-04": ltcds.medium_meshes,
            "ltcds-05": ltcds.by_size,
            "ltcds-06": ltcds.by_walk,
            "ltcds-07": partial(ltcds.second_version, ltcds.SMALL),
            "ltcds-08": partial(ltcds.second_version, ltcds.MEDIUM),
            "ltcds-09": partial(ltcds.estimates, ltcds.SMALL),
            "ltcds-10": partial(ltcds.estimates, ltcds.MEDIUM),
            "ltcds-11": ltcds.by_visits,
        },
    ),
    "growth": Study(
        "Growth codes",
        "Kamra, Feldman, Misra and Rubenstein",
        {
            "growth-3": growth.at_sink,
            "growth-4": growth.densities,
            "growth-5": growth.sizes,
            "growth-6": growth.destruction,
            "growth-7": growth.late_disaster,
            "growth-8": growth.early_disasters,
        },
    ),
    "tradeoff": Study("Regenerating codes", _THESIS, {"tradeoff": regenerating.tradeoff}),
    "availability": Study(
        "Availability and traffic",
        _THESIS,
        {
            "availability-07": partial(regenerating.availability, 5, 7),
            "availability-14": partial(regenerating.availability, 6, 14),
            "availability-run": regenerating.under_churn,
        },
    ),
    "gossip": Study(
        "Gossip", _THESIS, {"gossip-error": gossip.error_curves, "gossip-scaling": gossip.scaling}
    ),
    "spreading": Study(
        "dec and mix against the baselines", "anyk", {"spreading": spreading.spreading}
    ),
}
FIGURES = {name: make for study in STUDIES.values() for name, make in study.figures.items()}


def figures_named(names: Iterable[str]) -> list[str]:
    """In that order and each once. A study's name stands for all its figures."""
    groups = (STUDIES[name].figures if name in STUDIES else [name] for name in names)
    return list(dict.fromkeys(figure for group in groups for figure in group))
