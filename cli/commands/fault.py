"""anyk fault"""

import asyncio
import secrets
from pathlib import Path
from typing import Any, get_args

import click

from anyk.cli.narration import Narrator, play_and_report
from anyk.cli.options import FILE, complete_node, json_option, report_flags
from anyk.cli.terminal import say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.schema import validate
from anyk.deploy.layout.blueprint import Blueprint
from anyk.deploy.targets.supervisor import supervisor_of
from anyk.lab.faults.lies import LIARS
from anyk.lab.faults.play import Listener, Performance, Sample, inject, topology_of
from anyk.lab.faults.scenario import AnyFault
from anyk.lab.faults.scenario_file import load_scenario
from anyk.lab.faults.views import SteadyViewer
from anyk.lab.sim.replay import simulate

# Given without a flag, before the ids.
_POSITIONAL = ("rate", "file")
_EXAMPLES = {
    "kill": "3 4 --for 10s",
    "destroy": "--share 50%",
    "restart": "",
    "pause": "3 --for 30s",
    "resume": "3",
    "partition": "--count 4",
    "heal": "",
    "loss": "20% --for 1m",
    "slow": "3 --delay 200ms",
    "clock": "3 --by 5y",
    "corrupt": "3 --rows 10%",
    "lie": "3 root --for 10m",
    "disaster": "--radius 30%",
    "fire": "--from 1 --every 2s",
    "churn": "--up 60s --down 10s --for 5m",
    "trace": "skype.avt --speed 3600",
}


class _Faults(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        is_file = args[0] not in self.commands and ("." in args[0] or "/" in args[0])
        return super().resolve_command(ctx, ["run", *args] if is_file else args)


@click.group(
    cls=_Faults,
    subcommand_metavar="(FAULT [ARGS]... | SCENARIO.toml)",
    epilog="Example: anyk fault mesh kill 3 4 --for 10s",
)
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.pass_context
def fault(context: click.Context, folder: Path) -> None:
    """Inject a fault into a running mesh, or play a scenario of them."""
    context.obj = folder


@fault.command(epilog="Example: anyk fault mesh run fire.toml --report fire.csv")
@click.argument("file", type=FILE)
@click.option("--simulate", "is_simulated", is_flag=True, help="Play it on a simulated twin.")
@report_flags
@json_option
@click.pass_obj
def run(
    folder: Path,
    file: Path,
    is_simulated: bool,
    report: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Play a scenario file, and report on its readings over time."""
    mesh, scenario = MeshFolder(folder), load_scenario(file)

    def play(narrator: Listener) -> list[Sample]:
        if is_simulated:
            twin = Blueprint(topology_of(mesh), tuple(mesh.sources), mesh.config.mesh)
            return simulate(twin, 1, scenario, listener=narrator)
        viewer = SteadyViewer(mesh, scenario.collect_via, narrator.on_warning)
        run_id = secrets.randbits(32)
        show = Performance(mesh, supervisor_of(mesh), scenario, run_id, narrator, viewer)
        try:
            return asyncio.run(show.play())
        finally:
            if show.has_begun:
                say("The mesh is left as it is now. The faults `restart` and `heal` mend it.")

    play_and_report(play, file.name, report, plot, as_json)


def _command_for(kind: Any) -> click.Command:
    (name,) = get_args(kind.model_fields["do"].annotation)
    leading: list[click.Parameter] = []
    flags: list[click.Parameter] = []
    for attribute, field in kind.model_fields.items():
        key = field.alias or attribute
        if key in _POSITIONAL:
            leading.append(click.Argument([key]))
        elif field.description:
            default = (
                "" if field.is_required() or not field.default else f" [default: {field.default}]"
            )
            text = field.description + default.replace("'", "")
            flags.append(click.Option([f"--{key}"], required=field.is_required(), help=text))
    if "nodes" in kind.model_fields:
        leading.append(
            click.Argument(["nodes"], nargs=-1, metavar="[ID]...", shell_complete=complete_node)
        )
    if "kind" in kind.model_fields:
        leading.append(click.Argument(["kind"], type=click.Choice(list(LIARS)), metavar="KIND"))
    flags.append(click.Option(["--seed"], type=int, help="Fixes the random choices."))

    @click.pass_obj
    def act(folder: Path, /, seed: int | None, **given: Any) -> None:
        mesh = MeshFolder(folder)
        settings = {key: value for key, value in given.items() if value not in (None, ())}
        chosen = validate(kind, {"do": name, **settings})
        seed = secrets.randbits(32) if seed is None else seed
        asyncio.run(inject(mesh, supervisor_of(mesh), chosen, seed, Narrator()))

    example = f"Example: anyk fault mesh {name} {_EXAMPLES[name]}".rstrip()
    lies = "".join(f"\n{lie:<11} {liar.__doc__}" for lie, liar in LIARS.items())
    text = f"{kind.__doc__}\n\n\b\nKIND is one of:{lies}" if name == "lie" else kind.__doc__
    return click.Command(name, None, act, leading + flags, text, example)


for _kind in get_args(AnyFault):
    fault.add_command(_command_for(_kind))
