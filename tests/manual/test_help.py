import os
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

from anyk.cli.main import commands
from anyk.deploy.layout.topology import Topology


def walk(command, words=()):
    yield words, command
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            if not (inner := command.get_command(None, name)).hidden:
                yield from walk(inner, (*words, name))


COMMANDS = {" ".join(("anyk", *words)): command for words, command in walk(commands)}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example_that_its_command_can_parse(name):
    command = COMMANDS[name]
    assert command.help
    example = (command.epilog or "").replace("fault mesh", "fault").split(" && ")[0]
    start, found, rest = example.partition(name)
    assert (start.startswith("Example: "), found) == (True, name)
    if not isinstance(command, click.Group):
        context = click.Context(command, **command.context_settings)
        _, left_over, _ = command.make_parser(context).parse_args(shlex.split(rest.rstrip(')"')))
        assert left_over == []


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("anyk da", ["dashboard"]),
        ("anyk collect MESH --fol", ["--follow"]),
        ("anyk collect MESH --via ", ["shed", "shore"]),
        ("anyk down MESH she", ["shed"]),
        ("anyk fault MESH kill sho", ["shore"]),
        ("anyk init x --scheme lt", ["ltcds1", "ltcds2"]),
        ("anyk up nowhere ", []),
    ],
)
def test_bash_completes(make_mesh, line, expected):
    ids = "shed", "shore", "$(id) *"
    mesh = make_mesh(Topology.of(dict.fromkeys(ids), [ids[:2], ids[1:]]))
    words = line.replace("MESH", str(mesh.path)).split(" ")
    script = f"""eval "$(anyk completion bash)"
        COMP_WORDS=({shlex.join(words)}); COMP_CWORD={len(words) - 1}
        _anyk_completion anyk; echo "${{COMPREPLY[@]}}" """
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert (done.stdout.split(), done.stderr) == (expected, "")
