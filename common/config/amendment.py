"""An amendment: the operator's signed order to change the parameters of a running mesh."""

from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common.config.settings import SHORTEST_S, Parameters
from anyk.common.encoding import encode
from anyk.common.keys import Identity, is_signed_by

_PURPOSE = b"anyk amendment\0"
Seconds = Annotated[float, Meta(ge=SHORTEST_S, le=1e9)]


class Amendment(Struct, array_like=True, frozen=True):
    """It has all the parameters that can change, so a node that missed some needs only the last."""

    amendment: Annotated[int, Meta(ge=1, le=2**31)]
    any: Annotated[int, Meta(ge=1, le=2**31)]
    any_follows_size: bool
    scheme: str
    options: dict[str, bool | int | float | str]
    epoch_s: Seconds
    compact_after_s: Seconds | None
    signature: bytes = b""

    @classmethod
    def issue(cls, operator: Identity, parameters: Parameters) -> "Amendment":
        unsigned = cls(*(getattr(parameters, name) for name in AMENDED))
        return replace(unsigned, signature=operator.sign(unsigned._statement()))

    def is_signed_by(self, operator_key: bytes) -> bool:
        return is_signed_by(operator_key, self._statement(), self.signature)

    def applied_to(self, parameters: Parameters) -> Parameters:
        """A config that is as new, or newer, stays as it is."""
        if parameters.amendment >= self.amendment:
            return parameters
        changes = {name: getattr(self, name) for name in AMENDED}
        if self.any_follows_size:
            del changes["any"]
        least_count = max(parameters.storage_count, changes.get("any", 1))
        return parameters.model_copy(update=changes | {"storage_count": least_count})

    def _statement(self) -> bytes:
        return _PURPOSE + encode(replace(self, signature=b""))


# The fields of Parameters.
AMENDED = Amendment.__struct_fields__[:-1]
