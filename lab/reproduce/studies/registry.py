"""The studies by name."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from anyk.lab.reproduce.figures import Figure
from anyk.lab.reproduce.runs import Runs
from anyk.lab.reproduce.studies.erasure import any_k, perimeter
from anyk.lab.reproduce.studies.fountain import fountain
from anyk.lab.reproduce.studies.gossip import gossip
from anyk.lab.reproduce.studies.growth import growth
from anyk.lab.reproduce.studies.ltcds import ltcds
from anyk.lab.reproduce.studies.regenerating import availability, tradeoff
from anyk.lab.reproduce.studies.spreading import spreading


class Study(NamedTuple):
    """A named group of figures, and the paper that they come from."""

    title: str
    source: str
    figures: Callable[[Runs], Iterator[Figure]]


_ERASURE = "Dimakis, Prabhakaran and Ramchandran, 2006"
_THESIS = "Dimakis, 2008"

STUDIES = {
    "any-k": Study("Decentralized erasure codes", _ERASURE, any_k),
    "perimeter": Study("Perimetric storage", _ERASURE, perimeter),
    "fountain": Study("The distributed fountain", "Dimakis, 2005", fountain),
    "ltcds": Study("LT codes by random walks", "Aly, Kong and Soljanin, 2008", ltcds),
    "growth": Study("Growth codes", "Kamra, Feldman, Misra and Rubenstein", growth),
    "tradeoff": Study("Regenerating codes", _THESIS, tradeoff),
    "availability": Study("Availability and traffic", _THESIS, availability),
    "gossip": Study("Gossip", _THESIS, gossip),
    "spreading": Study("dec and mix against the baselines", "anyk", spreading),
}
