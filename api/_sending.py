"""The API's `send`: its tokens, and readings that go in parts."""

import re
import zlib
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import closing
from hashlib import blake2b
from itertools import accumulate
from random import Random, SystemRandom
from typing import NamedTuple

from anyk._readings import Data, Times, as_bytes, as_text, as_times_us, as_topic
from anyk.client.upload import TOKEN_BITS, Upload
from anyk.common import limits
from anyk.common.data import parts
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.errors import InputError, SendError
from anyk.common.net.mesh import Mesh

# A token made here has the time of the first attempt, so that a later one makes the same parts.
_OWN_TOKEN = re.compile(r"anyk-([0-9a-f]{1,14})-[0-9a-f]{15}")
# In both of the failures that say that a token stands for other input.
_OTHER_INPUT = "under that token"


class _Batch(NamedTuple):
    """One source's readings as they are uploaded."""

    samples: Samples
    # For each reading: how many samples must be stored before it is.
    ends: Sequence[int]


async def send_each(
    mesh: Mesh,
    data: Mapping[str, Data],
    *,
    topic: str | None,
    time: Times | Mapping[str, Times] | None,
    wait: bool,
    resume: str | None,
    now_s: float,
    rng: Random | None = None,
) -> None:
    """Checks everything first: a source would refuse a reading only after storing those before."""
    if not hasattr(data, "keys"):
        raise InputError(f"data maps each source to its readings, and is no {type(data).__name__}")
    token = _new_token(now_s, rng) if resume is None else as_text(resume, "a token")
    if not token:
        raise InputError("a token cannot be empty")
    topic, room = as_topic(topic), mesh.config.mesh.reading_bytes
    batches = {
        source: _batch(as_bytes(data[source]), topic, _time_of(source, time), token, room)
        for source in data
    }
    with closing(Upload(mesh, _number_of(token))) as upload:
        for source, (samples, _) in batches.items():
            upload.pin(source, zlib.crc32(encode((samples.data, samples.times_us, topic))))
        await upload.send({source: each.samples for source, each in batches.items()}, wait=wait)
    for source in batches:
        if _OTHER_INPUT in (upload.failure_of(source) or ""):
            raise InputError(
                f"node {source} has other input under the token {token!r}; "
                "give the same data, topic and time, or a new token"
            )
    if upload.failures:
        stored = {n: bisect_right(each.ends, upload.stored_at(n)) for n, each in batches.items()}
        given = sum(len(each.ends) for each in batches.values())
        raise SendError(
            f"{upload.failures[0]} ({sum(stored.values()):,} of the {given:,} readings were "
            f"stored); to finish, repeat the call with resume={token!r}",
            token,
            stored,
        )


def _new_token(now_s: float, rng: Random | None) -> str:
    number = (rng or SystemRandom()).getrandbits(TOKEN_BITS)
    return f"anyk-{max(0, round(now_s * 1e6)):x}-{number:015x}"


def _number_of(token: str) -> int:
    digest = blake2b(token.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> (64 - TOKEN_BITS)


def _time_of(source: str, time: Times | Mapping[str, Times] | None) -> Times | None:
    if not isinstance(time, Mapping):
        return time
    if source not in time:
        raise InputError(f"time has nothing for source {source!r}")
    return time[source]


def _batch(readings: list[bytes], topic: str, time: Times | None, token: str, room: int) -> _Batch:
    times_us = [] if time is None else as_times_us(time, len(readings))
    largest, limit = max(map(len, readings), default=0), limits.PAYLOAD_BYTES
    if largest > limit:
        raise InputError(f"a reading of {largest:,} bytes is over the limit of {limit:,}")
    if largest <= room:
        topics = [topic] * len(readings) if topic else []
        return _Batch(Samples(readings, times_us, topics), range(1, len(readings) + 1))
    if not times_us:
        if not (own := _OWN_TOKEN.fullmatch(token)):
            raise InputError(
                f"a reading of over {room:,} bytes needs a time, if the token is your own"
            )
        # A microsecond apart, since large readings that are alike in everything count as one.
        times_us = [int(own[1], 16) + index for index in range(len(readings))]
    each = [
        Samples.join(list(parts.split(data, topic, time_us, room)))
        if len(data) > room
        else Samples([data], [time_us], [topic])
        for data, time_us in zip(readings, times_us, strict=True)
    ]
    return _Batch(Samples.join(each), list(accumulate(map(len, each))))
