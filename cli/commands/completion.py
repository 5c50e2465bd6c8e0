"""anyk completion"""

import click
from click.shell_completion import get_completion_class

from anyk.cli.main import commands


@click.command(epilog='Example: eval "$(anyk completion bash)"')
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Write a script that completes commands, flags and node ids in your shell."""
    kind = get_completion_class(shell)
    assert kind
    click.echo(kind(commands, {}, "anyk", "_ANYK_COMPLETE").source())
