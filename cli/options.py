"""Arguments that several commands share."""

import functools
import re
import shlex
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import click
from click.shell_completion import CompletionItem

from anyk.cli.terminal import say
from anyk.client.mesh_folder import LostMeshFileError, MeshFolder
from anyk.common.config.schema import check_address
from anyk.common.data.rows import FIELDS
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.common.units import parse_duration, parse_share, parse_size
from anyk.common.wire.averages import GossipMethod
from anyk.deploy.layout.blueprint import DEFAULT_SCHEME
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.layout.position_files import COORDINATES
from anyk.node.protocol.schemes import BUILT_IN

Command = Callable[..., Any]

MOST_RUNS = 1_000_000
FILE = click.Path(dir_okay=False, path_type=Path)
FILE_OR_DASH = click.Path(dir_okay=False, allow_dash=True)

time_option = functools.partial(click.option, type=parse_duration, metavar="TIME")
size_option = functools.partial(click.option, type=parse_size, metavar="SIZE")
share_option = functools.partial(click.option, type=parse_share, metavar="SHARE")
address_option = functools.partial(click.option, type=check_address, metavar="HOST:PORT")


def complete_node(context: click.Context, _: click.Parameter, begun: str) -> list[str]:
    """Only ids that need no quotes, since the shell would paste them as they are."""
    given = context.params.get("mesh") or (context.parent and context.parent.params.get("folder"))
    # While an option still lacks its value, click leaves the arguments unparsed.
    given = given or next(map(Path, context.args), None)
    try:
        mesh = MeshFolder(given) if isinstance(given, Path) else given
    except InputError:
        return []
    members = mesh.members if isinstance(mesh, MeshFolder) else ()
    return [node for node in members if node.startswith(begun) and shlex.quote(node) == node]


def node_option(*names: str, **settings: Any) -> Callable[[Command], Command]:
    return click.option(*names, metavar="ID", shell_complete=complete_node, **settings)


nodes_argument = click.argument("nodes", metavar="[ID]...", nargs=-1, shell_complete=complete_node)


def _mesh_to_read(context: click.Context, _: click.Parameter, path: Path) -> Mesh:
    try:
        return MeshFolder(path)
    except LostMeshFileError as error:
        if context.resilient_parsing or not (disks := context.params.get("disks")):
            raise
        say(f"{error.fault}. Going by what the disks record instead.")
    from anyk.client.disk_mesh import DiskMesh

    mesh = DiskMesh(path, disks)
    for problem in mesh.problems:
        say(problem)
    return mesh


_folder_argument = functools.partial(
    click.argument,
    "mesh",
    metavar="DIR",
    type=click.Path(path_type=Path),
    shell_complete=lambda _, __, begun: [CompletionItem(begun, type="dir")],
)
mesh_argument = _folder_argument(callback=lambda _, __, path: MeshFolder(path))
# For commands with `origin_flags`, which can do without mesh.toml.
mesh_to_read_argument = _folder_argument(callback=_mesh_to_read)
json_option = click.option("--json", "as_json", is_flag=True, help="Write JSON.")
encoding_option = click.option(
    "--encoding", metavar="NAME", help="The text encoding of input files, if not detected."
)


decoder_option = click.option(
    "--decoder",
    "method",
    type=click.Choice(["auto", "elimination", "peeling", "wiedemann"]),
    default="auto",
    help="Peeling alone recovers less. Wiedemann's is slow, and needs the least memory.",
)
gossip_method_option = click.option(
    "--method",
    type=click.Choice(get_args(GossipMethod)),
    help="[default: path where there are positions, else standard]",
)
log_format_option = click.option(
    "--log-format", type=click.Choice(["text", "json"]), default="text"
)


def options(*flags: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda done, add: add(done), flags[::-1], command)


via_option = node_option("--via", multiple=True, help="A live node to attach to. Repeatable.")
origin_flags = options(
    via_option,
    click.option(
        "--from-disk",
        "disks",
        metavar="DATA_DIR...",
        multiple=True,
        # DIR is opened with these at hand.
        is_eager=True,
        type=click.Path(path_type=Path),
        help="Nodes' data folders, which are only read. Repeatable.",
    ),
)


class ReadingCommand(click.Command):
    """A command with `origin_flags`, whose --from-disk takes all that a shell's * expands to."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        flags = [each for each in self.params if isinstance(each, click.Option)]
        with_value = {name for each in flags if not each.is_flag for name in each.opts}
        # The places of the words that belong to no flag, and of those after a --from-disk's value.
        loose, trailing, flag = list[int](), list[int](), ""
        words = enumerate(args)
        for place, word in words:
            if word == "--":
                loose += [place for place, _ in words]
            elif word.startswith("-") and word != "-":
                flag = word.partition("=")[0]
                if word in with_value:
                    next(words, None)
            else:
                loose.append(place)
                trailing += [place] * (flag == "--from-disk")
        # The command's own arguments may come last, too.
        disks = set(trailing[: max(0, len(loose) - (len(self.params) - len(flags)))])
        spelt = [f"--from-disk={w}" if place in disks else w for place, w in enumerate(args)]
        return super().parse_args(ctx, spelt)


report_flags = options(
    click.option("--report", type=FILE, help="Also write the report here, as CSV or .json."),
    click.option("--plot", type=FILE, help="Also draw it here, as .png, .svg or .pdf."),
)

pool_flags = options(
    click.option("--jobs", type=click.IntRange(1), help="Local processes. [default: one a core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
)


def broker_flags(purpose: str) -> Callable[[Command], Command]:
    """Hands the command `broker`: the fields of a Broker, or None."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_broker(mqtt: str | None, **flags: Any) -> Any:
            names = "username", "password_file", "tls", "ca_file"
            given = {name: value for name in names if (value := flags.pop(f"mqtt_{name}"))}
            if given and not mqtt:
                raise InputError("name the broker too, with --mqtt HOST:PORT")
            return command(broker={"broker": mqtt, **given} if mqtt else None, **flags)

        existing = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
        return options(
            click.option("--mqtt", metavar="HOST:PORT", help=purpose),
            click.option("--mqtt-username", metavar="NAME"),
            click.option("--mqtt-password-file", type=existing),
            click.option("--mqtt-tls", is_flag=True, help="Trust the system's authorities."),
            click.option(
                "--mqtt-ca-file", type=existing, help="Use TLS, and trust this authority."
            ),
        )(with_broker)

    return decorate


def id_list(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def seed_range(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,15})(?:\.\.([0-9]{1,15}))?", text)
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(seeds) <= MOST_RUNS:
        raise ValueError(f"{text!r} is not a range such as 1..100, of at most {MOST_RUNS:,} seeds")
    return seeds


def _grid_size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\s*([0-9]+)\s*[xX\u00d7]\s*([0-9]+)\s*", text)):
        raise ValueError(f"{text!r} is not a size such as 5x4")
    return int(match[1]), int(match[2])


def _assignment(text: str) -> tuple[str, str]:
    name, is_given, value = text.partition("=")
    if not is_given:
        raise ValueError(f"{text!r} is not like slots=10")
    return name.strip().replace("-", "_"), value.strip()


def compact_after_option(usual: str) -> Callable[[Command], Command]:
    return click.option(
        "--compact-after",
        "compact_after_s",
        type=lambda text: 0.0 if text in ("never", "0") else parse_duration(text),
        metavar="TIME|never",
        help=f"How often a source compacts its readings.{usual}",
    )


_MESH_FLAGS = (
    click.option("--grid", type=_grid_size, metavar="WxH", help="Nodes on a grid."),
    click.option("--ring", type=int, metavar="N", help="N nodes in a ring."),
    click.option("--random", type=int, metavar="N", help="N nodes at random in the unit square."),
    click.option("--positions", type=FILE, help="A table or JSON list of id, x, y."),
    click.option(
        "--coordinates",
        type=click.Choice(COORDINATES),
        help="What the positions are, where their names do not tell.",
    ),
    click.option("--graph", type=FILE, help="A graph in NetJSON or node-link JSON."),
    click.option("--links", type=FILE, help="With --positions: a table of from, to, quality."),
    click.option("--min-quality", type=float, metavar="Q", help="What a link needs both ways."),
    click.option("--radius", type=float, metavar="R", help="Nodes this close are neighbours."),
    click.option("--sources", type=id_list, metavar="ID,ID,...", help="[default: every node]"),
    click.option("--source-count", type=int, metavar="K", help="Pick K sources at random."),
    click.option(
        "--storage",
        type=id_list,
        metavar="perimeter|ID,ID,...",
        help="The nodes that store. The rest only sense or relay. [default: every node]",
    ),
    click.option(
        "--any",
        type=click.IntRange(1),
        metavar="M",
        help="How many nodes must suffice. [default: a third, or the number of sources if less]",
    ),
    click.option(
        "--option",
        "options",
        type=_assignment,
        multiple=True,
        metavar="NAME=VALUE",
        help="A setting of the scheme. Repeatable.",
    ),
    click.option("--field", type=click.Choice(list(FIELDS)), default="gf65536"),
    time_option(
        "--epoch",
        "epoch_s",
        default="5s",
        help="How often a source seals its readings and spreads them.",
    ),
    time_option(
        "--lost-after",
        "lost_after_s",
        default="30s",
        help="How long readings stay pending for the sake of a silent node.",
    ),
    time_option(
        "--repair-after",
        "repair_after_s",
        default="1h",
        help="How long nodes may be out of reach before the others heal and repair.",
    ),
    compact_after_option(" [default: 1h, if any M nodes suffice]"),
    size_option(
        "--packet-size",
        "packet_bytes",
        default="64KiB",
        help="The largest packet, and so nearly the largest reading.",
    ),
    click.option("--seed", type=int, default=1, help="Fixes every random choice."),
    encoding_option,
)


def mesh_flags_for(scheme: str | None) -> Callable[[Command], Command]:
    """Adds the flags that describe a mesh, and hands the command a `blueprint` and the `seed`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_blueprint(**flags: Any) -> Any:
            flags["options"] = dict(flags["options"])
            design = Design(**{each.name: flags.pop(each.name) for each in fields(Design)})
            return command(blueprint=blueprint_of(design, say), seed=design.seed, **flags)

        usual = "" if scheme else f" [default: {DEFAULT_SCHEME}]"
        scheme_flag = click.option(
            "--scheme",
            default=scheme,
            metavar="NAME",
            help=f"{', '.join(BUILT_IN)}.{usual}",
            shell_complete=lambda _, __, begun: [
                name for name in BUILT_IN if name.startswith(begun)
            ],
        )
        return options(scheme_flag, *_MESH_FLAGS)(with_blueprint)

    return decorate


mesh_flags = mesh_flags_for(None)
