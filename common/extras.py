"""Libraries that are installed only on request."""

from importlib.util import find_spec

from anyk.common.errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}; in anyk's checkout, run pip install '.[{extra}]'"
        )
