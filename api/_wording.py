"""Words errors for a Python caller: where they name a flag or a command, it gets the API's name."""

import re
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from anyk.common.errors import AnykError

P = ParamSpec("P")
T = TypeVar("T")

_KEYWORDS = "any", "n", "neighbors", "position", "radius", "scheme", "since", "until", "via"
_METHODS = "add", "ls", "repair", "status", "up"
_TERMS = {
    **{f"--{name}": f"`{name}`" for name in _KEYWORDS},
    **{f"`anyk {name}`": f"`{name}()`" for name in _METHODS},
    "--epoch": "`epoch_s`",
    "--force": "`force=True`",
    "--from-disk": "`disks`",
    "--replace": "`replace=True`",
    "`anyk collect --archive`": "`collect(archive=...)`",
    "`anyk restore --archive`": "`restore()`",
    "`anyk write-off`": "`write_off()`",
}
# Quoted text is matched too, and so left as it is: it is the caller's own.
_TERM = re.compile(r"""(?<!\S)(?:'(?:\\.|[^'\\])*'|"[^"]*"|`[^`]*`|--[a-z-]+(?![\w/]| [A-Z]))""")


@contextmanager
def python_terms() -> Iterator[None]:
    try:
        yield
    except AnykError as error:
        error.args = (_TERM.sub(lambda found: _TERMS.get(found[0], found[0]), str(error)),)
        raise


def in_python_terms(
    verb: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    @wraps(verb)
    async def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        with python_terms():
            return await verb(*arguments, **keywords)

    return run
