"""The storage schemes, by name. Other packages add theirs through `anyk.schemes` entry points."""

from pkgutil import resolve_name

from anyk.common import limits
from anyk.common.config.amendment import Amendment
from anyk.common.config.settings import Parameters
from anyk.common.errors import InputError
from anyk.node.protocol.spread.scheme import Scheme

# By name, so that a daemon imports only the scheme it runs.
BUILT_IN = {
    "slices": f"{__name__}.slices.scheme:Slices",
    "dec": f"{__name__}.dec:Dec",
    "dec-unicast": f"{__name__}.dec_unicast:DecUnicast",
    "fountain": f"{__name__}.fountain:Fountain",
    "ltcds1": f"{__name__}.ltcds1:Ltcds1",
    "ltcds2": f"{__name__}.ltcds2:Ltcds2",
    "growth": f"{__name__}.growth:Growth",
    "uncoded": f"{__name__}.growth:Uncoded",
    "replicate": f"{__name__}.replicate:Replicate",
    "mix": f"{__name__}.mix.scheme:Mix",
    "flood": f"{__name__}.dec:Flood",
}


def find_scheme(name: str) -> type[Scheme]:
    known = BUILT_IN if name in BUILT_IN else BUILT_IN | _installed()
    if name not in known:
        raise InputError(f"there is no scheme {name!r}; choose from {', '.join(known)}")
    try:
        scheme: type[Scheme] = resolve_name(known[name])
    except (ImportError, AttributeError) as error:
        raise InputError(f"scheme {name} is installed, but does not load: {error}") from error
    return scheme


def require_roles(name: str) -> None:
    if not find_scheme(name).has_roles:
        raise InputError(
            f"with scheme {name} every node stores; use slices, mix, dec or dec-unicast"
        )


def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group="anyk.schemes")}


def check_amendment(before: Parameters, amendment: Amendment) -> None:
    """A node that could not run with it would never hear the amendment that undoes it."""
    old, new = find_scheme(before.scheme), find_scheme(amendment.scheme)
    try:
        new.Options.model_validate(amendment.options)
    except ValueError:
        raise InputError(f"an amendment's options are not those of {amendment.scheme}") from None
    if new is not old and not (old.takes_slices() and new.takes_slices()):
        raise InputError(f"scheme {before.scheme} cannot be changed to {amendment.scheme}")
    if amendment.any > max(limits.SLICES, before.any) and not amendment.any_follows_size:
        raise InputError(f"an amendment's `any` is at most {limits.SLICES}")
