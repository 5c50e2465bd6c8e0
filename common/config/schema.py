"""The files that describe a mesh and a node, and the secret keys beside them."""

import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar, get_args
from urllib.parse import quote

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)

from anyk.common import limits
from anyk.common.config.key_history import Rulings
from anyk.common.config.settings import Model, Parameters, Tuning
from anyk.common.encoding import Codec
from anyk.common.errors import DamagedError, InputError
from anyk.common.keys import KEY_BYTES, SIGNATURE_BYTES, Identity, is_public_key
from anyk.common.tables.text import read_text

if TYPE_CHECKING:
    from anyk.common.tables.times.columns import TimeSetting

ModelT = TypeVar("ModelT", bound=BaseModel)

DATA_DIR = Path("data")
DEFAULT_PORT = 7000
LOOPBACK = "127.0.0.1"
RULINGS_FILE = "revocations"
_RULINGS: Codec[Rulings] = Codec(Rulings)


def check_node_id(text: str) -> str:
    if not (text.isprintable() and 0 < len(text.encode()) <= limits.NODE_ID_BYTES):
        raise ValueError(f"a node id has 1 to {limits.NODE_ID_BYTES} bytes of printable text")
    return text


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    is_host = re.fullmatch(
        r"\[?[0-9A-Fa-f:.]*:[\w:.%-]*\]?|([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII
    )
    if not (is_host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f"{address!r} is not HOST:PORT")
    return host.strip("[]"), int(port)


def check_address(address: str) -> str:
    split_address(address)
    return address


def topic_level(text: str, also: str = "/%") -> str:
    """Escapes, as a URL would, what MQTT forbids in a topic or reads as a wildcard."""
    is_plain = [each.isprintable() and each not in f"+#{also}" for each in text]
    return "".join(c if ok else quote(c, safe="") for c, ok in zip(text, is_plain, strict=True))


def check_topic_filter(text: str) -> str:
    *inner, last = text.split("/")
    levels = [level for level in inner if level != "+"] + [last] * (last not in ("+", "#"))
    if not 0 < len(text) <= limits.TOPIC_BYTES or any(topic_level(x, "") != x for x in levels):
        raise ValueError(f"{text!r} is no topic filter: + must be a whole level, and # the last")
    return text


def _check_public_key(text: str) -> str:
    if not is_public_key(bytes.fromhex(text)):
        raise ValueError("this is not a public key; copy it again")
    return text


def _number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


Id = Annotated[str, BeforeValidator(_number_as_text), AfterValidator(check_node_id)]
Address = Annotated[str, AfterValidator(check_address)]
PublicKey = Annotated[
    str, Field(pattern=f"^[0-9a-f]{{{2 * KEY_BYTES}}}$"), AfterValidator(_check_public_key)
]
Coordinate = Annotated[float, Field(ge=-1e11, le=1e11)]


class Peer(Model):
    """A node as another party dials it."""

    id: Id
    address: Address
    key: PublicKey
    position: tuple[Coordinate, Coordinate] | None = None


class Broker(Model):
    """A broker that speaks MQTT 5 or 3.1.1."""

    broker: Address
    username: str | None = None
    password: str | None = Field(default=None, repr=False)
    password_file: Path | None = None
    # Checks the broker against the system's authorities, or against `ca_file`, which implies it.
    tls: bool = False
    ca_file: Path | None = None
    # This client's certificate and key, in one PEM file.
    cert_file: Path | None = None


class Subscription(Broker):
    """The broker and topics that a source takes readings from."""

    topics: list[Annotated[str, AfterValidator(check_topic_filter)]] = Field(min_length=1)
    # Names the session that the broker keeps. By default it comes from the node's certificate.
    client_id: str | None = None
    # How long a message may wait for others to share its sync.
    commit_every_s: float = Field(default=1.0, ge=0, le=3600)
    # Where a payload says when it was taken, as `anyk send --time` and its two companions do.
    time: Annotated[str, BeforeValidator(_number_as_text)] | None = None
    timezone: str | None = None
    time_format: str | None = None

    @model_validator(mode="after")
    def _can_read_times(self) -> Self:
        if self.time is None and (self.timezone or self.time_format):
            raise ValueError("timezone and time_format need time, to say where the times are")
        try:
            self.time_setting()
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def time_setting(self) -> "TimeSetting | None":
        if self.time is None:
            return None
        # Only a node that reads times pays for these modules.
        from anyk.common.tables.moments import zone_named
        from anyk.common.tables.times.columns import TimeSetting

        return TimeSetting(self.time, zone_named(self.timezone or "UTC"), self.time_format)


class Discovery(Model):
    """Finding neighbours by UDP beacons on the local link."""

    # Nodes further apart than this, in the units of their positions, do not link.
    range: float | None = Field(default=None, gt=0, le=1e12)
    # By default all that are up, or only loopback for a node that listens there.
    interfaces: list[str] = Field(default=[])
    port: int = Field(default=DEFAULT_PORT, ge=1, le=65535)
    every_s: float = Field(default=5.0, ge=0.1, le=3600)


class ClientKeys(Model):
    """The public keys of the three client roles. docs/keys.md says what each may do."""

    operator_key: PublicKey
    collector_key: PublicKey
    sender_key: PublicKey


class NodeConfig(ClientKeys):
    """node.toml. Its paths are relative to its own folder."""

    id: Id
    mesh_key: PublicKey
    listen: Address = f"0.0.0.0:{DEFAULT_PORT}"
    position: tuple[Coordinate, Coordinate] | None = None
    source: bool = True
    # A node that is neither is a relay.
    storage: bool = True
    # Lets the operator cut its links, skew its clock and corrupt its rows.
    allow_faults: bool = False
    key_file: Path = Path("node.key")
    data_dir: Path = DATA_DIR
    pid_file: Path | None = None
    certificate: str = Field(pattern=f"^[0-9a-f]{{{2 * SIGNATURE_BYTES}}}$")
    mesh: Parameters = Field(default_factory=lambda: Parameters.model_validate({}))
    discovery: Discovery | None = None
    tuning: Tuning = Field(default_factory=Tuning)
    mqtt: Subscription | None = None
    # Where to serve /metrics and /health.
    metrics: Address | None = None
    log_format: Literal["text", "json"] = "text"
    neighbors: list[Peer] = Field(default=[], max_length=limits.NEIGHBORS)

    @model_validator(mode="after")
    def _can_store_messages(self) -> Self:
        if self.mqtt and not self.source:
            raise ValueError("only a source takes readings; remove [mqtt], or set source = true")
        if self.discovery and self.discovery.range and not self.position:
            raise ValueError("discovery.range needs a position; give one, or remove the range")
        return self


class Member(Peer):
    """A node as mesh.toml lists it."""

    source: bool = True
    storage: bool = True
    neighbors: list[Id] = Field(default=[])
    # For a node on a machine of its own: how ssh reaches that.
    ssh_user: str | None = None
    ssh_port: int | None = Field(default=None, ge=1, le=65535)


class Reference(Model):
    """A source that others' readings are, or once were, coded against."""

    id: Id
    field: str
    key: str | None = None


class MeshConfig(ClientKeys):
    """mesh.toml: the operator's map. No node ever sees it."""

    mesh_key: PublicKey
    # Each key that has been revoked, with its successor or nothing.
    revoked: dict[PublicKey, PublicKey | Literal[""]] = Field(default={})
    # What former operators signed that stays valid: the digests of each endorsement.
    endorsed: list[Annotated[str, Field(pattern="^([0-9a-f]{32})+$")]] | None = None
    # A reference says so in its packets, but forgets to if it loses its disk.
    references: list[Reference] = Field(default=[])
    # Where the nodes run, which `anyk deploy` sets.
    runs_on: Literal["local", "compose", "ssh"] = "local"
    ssh_config: Path | None = None
    # If set, nodes find their neighbours, and those listed here are only what is expected.
    discovery: Discovery | None = None
    mesh: Parameters
    nodes: list[Member] = Field(min_length=1)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return _lower_keys(tomllib.loads(read_text(path)), path)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a config") from None
    except ValueError as error:  # Not only TOMLDecodeError: a number may have too many digits.
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    def lowered(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(lowered, value))
        return _lower_keys(value, path) if isinstance(value, dict) else value

    result: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in result:
            raise InputError(f"{path} sets {key.lower()} twice, in different case; remove one")
        result[key.lower()] = lowered(value)
    return result


def load(shape: type[ModelT], path: Path) -> ModelT:
    return validate(shape, read_toml(path), f"{path}: ")


def validate(shape: type[ModelT], content: dict[str, Any], prefix: str = "") -> ModelT:
    """Builds a model, or explains in one line the first thing that is wrong."""
    try:
        return shape.model_validate(content)
    except ValidationError as error:
        # A mistyped key also shows as a missing one, and the typo is the better clue.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = ".".join(map(str, problem["loc"]))
    reason = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        import difflib

        guesses = difflib.get_close_matches(str(problem["loc"][-1]).lower(), _keys_of(shape), n=1)
        reason = "no such setting" + "".join(f"; did you mean {guess}?" for guess in guesses)
    raise InputError(f"{prefix}{place}: {reason}" if place else prefix + reason)


def _keys_of(shape: Any) -> list[str]:
    if isinstance(shape, type) and issubclass(shape, BaseModel):
        fields = shape.model_fields
        names = [field.alias or name for name, field in fields.items()]
        return [*names, *(key for field in fields.values() for key in _keys_of(field.annotation))]
    return [key for part in get_args(shape) for key in _keys_of(part)]


def read_identity(path: Path) -> Identity:
    """A key file has its key in hex, and on further lines the keys that this one replaced."""
    try:
        seeds = bytes.fromhex(read_text(path).strip())
    except ValueError:
        seeds = b""
    if not seeds or len(seeds) % KEY_BYTES:
        raise InputError(f"{path} does not hold a key; restore it from a backup")
    own, *former = (seeds[at : at + KEY_BYTES] for at in range(0, len(seeds), KEY_BYTES))
    return Identity(own, list(map(Identity, former)))


def read_rulings(folder: Path) -> Rulings:
    """Those that `anyk revoke` has left beside a node's config."""
    try:
        return _RULINGS.decode((folder / RULINGS_FILE).read_bytes())
    except FileNotFoundError:
        return Rulings()
    except (OSError, DamagedError):
        raise InputError(
            f"{folder / RULINGS_FILE} cannot be read; `anyk revoke DIR` writes it again"
        ) from None
