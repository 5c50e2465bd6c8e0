"""Reads a scenario file, with some of its settings replaced."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anyk.common.config.schema import read_toml, validate
from anyk.common.errors import InputError
from anyk.common.words import count
from anyk.lab.faults.scenario import Scenario, Trace

_TOP_LEVEL = "duration", "report_every", "collect_via"
_LISTS = "nodes", "collect_via"


def load_scenario(path: Path, changes: Mapping[str, str] | None = None) -> Scenario:
    """`changes` are by names such as `duration`, `workload.every`, `fire.share` or `kill.2.for`.

    Paths of traces are resolved relative to the scenario file.
    """
    content = read_toml(path)
    scenario = validate(Scenario, content, f"{path}: ")
    if changes:
        for name, value in changes.items():
            *place, key = _plain(name).split(".")
            failure = f"cannot set {name} in {path}"
            if not is_setting(name):
                choices = f"{', '.join(_TOP_LEVEL)} or a name such as workload.every or fire.share"
                raise InputError(f"{failure}: give {choices}")
            table = _table(content, place, failure)
            table[key] = [each.strip() for each in value.split(",")] if key in _LISTS else value
        given = ", ".join(f"{name}={value}" for name, value in changes.items())
        scenario = validate(Scenario, content, f"{path} with {given}: ")
    faults = [
        each.model_copy(update={"file": (path.parent / each.file).absolute()})
        if isinstance(each, Trace)
        else each
        for each in scenario.faults
    ]
    return scenario.model_copy(update={"faults": faults})


def is_setting(name: str) -> bool:
    """Whether it has the form of a name in `changes`, which no flag has."""
    return "." in name or _plain(name) in _TOP_LEVEL


def _plain(name: str) -> str:
    return name.lower().replace("-", "_")


def _table(content: dict[str, Any], place: list[str], failure: str) -> Any:
    if not place:
        return content
    if place == ["workload"]:
        return content.setdefault("workload", {})
    kind, faults = place[0], content.get("fault", [])
    if not (alike := [each for each in faults if each["do"] == kind]):
        kinds = ", ".join(dict.fromkeys(["workload", *(each["do"] for each in faults)]))
        raise InputError(f"{failure}: it has no fault {kind!r}; begin with one of {kinds}")
    choices = {f"{kind}.{number}": each for number, each in enumerate(alike, 1)}
    if len(alike) == 1:
        choices[kind] = alike[0]
    if (name := ".".join(place)) not in choices:
        how_many = count(len(alike), f"{kind} fault")
        raise InputError(f"{failure}: it has {how_many}; begin with one of {', '.join(choices)}")
    return choices[name]
