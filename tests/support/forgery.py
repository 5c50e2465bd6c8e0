"""Messages that fit their declared types, made of edge cases and of a mesh's own traffic."""

import math
from collections import defaultdict, deque
from functools import cache

from msgspec import Struct, inspect

from anyk.common.encoding import encode
from anyk.common.wire.requests import Reply

type_info = cache(inspect.type_info)

_INTEGERS = [-1, 0, 1, 2, 3, 255, 2**16, 2**30, 2**31, 2**32, 2**53, 2**62 - 1, 2**63 - 1]
_FLOATS = [0.0, -0.0, 5e-324, 1e-300, 1e-9, 0.5, 1.0, -1.0, 1e9, 1e300, -1e300]
_ODD_FLOATS = [math.inf, -math.inf, math.nan]
_TEXTS = ["", "?", "\0", "stranger", "é" * 64, "0", "-1", "a.b", "9" * 30]
# Few enough that what is remembered is mostly still under way.
_REMEMBERED = 6
_LONGEST = 4096


class Forger:
    """Draws plain lists for structs, so that it is the receiver that checks them."""

    def __init__(self, rng, nodes):
        # The highest values for integer fields of these names.
        self.ceilings = {}
        self._rng = rng
        self._nodes = list(nodes)
        self._seen = defaultdict(lambda: deque(maxlen=_REMEMBERED))

    def overhear(self, value, name=""):
        """Remembers structs by their class, and other values by their type and field."""
        if isinstance(value, Struct):
            self._seen[type(value)].append(value)
            for field in value.__struct_fields__:
                self.overhear(getattr(value, field), field)
        elif isinstance(value, list | tuple):
            for each in value:
                self.overhear(each, name)
        elif value not in (seen := self._seen[type(value), name]):
            seen.append(value)

    def forge(self, kind):
        return self._draw(type_info(kind), "")

    def vary(self, real):
        """The struct, with a field or two drawn afresh."""
        return self._struct(type_info(type(real)), real)

    def _draw(self, shape, name, real=None):
        rng = self._rng
        if isinstance(real, Struct) and rng.random() < 0.8:
            return self.vary(real)
        if isinstance(real, tuple | list) and real and isinstance(real[0], Struct):
            return [self.vary(each) if each and rng.random() < 0.5 else each for each in real]
        match shape:
            case inspect.StructType():
                return self._struct(shape, self._recall(shape.cls, 0.7))
            case inspect.UnionType():
                return self._draw(rng.choice(shape.types), name)
            case inspect.TupleType():
                return [self._draw(each, name) for each in shape.item_types]
            case inspect.ListType() | inspect.VarTupleType():
                return self._list(shape, shape.item_type, name)
            case inspect.DictType():
                keys = self._list(shape, shape.key_type, name)
                return {_hashable(key): self._draw(shape.value_type, name) for key in keys}
            case inspect.LiteralType():
                return rng.choice(shape.values)
            case inspect.EnumType():
                return rng.choice(list(shape.cls)).value
            case inspect.BoolType():
                return rng.random() < 0.5
            case inspect.NoneType():
                return None
        draw = {
            inspect.IntType: self._int,
            inspect.FloatType: self._float,
            inspect.StrType: self._str,
            inspect.BytesType: self._bytes,
        }[type(shape)]
        return draw(shape, name)

    def _struct(self, shape, real):
        values = [
            self._draw(field.type, field.name, getattr(real, field.name, None))
            if real is None or self._rng.random() < 1.5 / (1 + len(shape.fields))
            else getattr(real, field.name)
            for field in shape.fields
        ]
        if not shape.array_like:
            return dict(zip(shape.cls.__struct_encode_fields__, values, strict=True))
        return values if shape.tag is None else [shape.tag, *values]

    def _list(self, shape, item, name):
        rng, most = self._rng, shape.max_length or _LONGEST
        if most <= _LONGEST and isinstance(item, inspect.StrType) and rng.random() < 0.03:
            return [self._draw(item, name)] * (most - rng.randrange(2))
        length = min(max(rng.choice((0, 0, 1, 1, 1, 2, 3, 4)), shape.min_length or 0), most)
        return [self._draw(item, name) for _ in range(length)]

    def _int(self, shape, name):
        rng, real = self._rng, self._recall((int, name), 0.6)
        if real is None:
            value = rng.choice(
                (rng.randrange(6), rng.getrandbits(62), rng.choice(_INTEGERS), 2**63)
            )
        else:
            value = real + rng.choice((0, 0, 0, 1, -1))
        value = min(value, self.ceilings.get(name, value))
        return _clamp(value, shape, -(2**63), 2**64 - 1, lambda bound, way: bound + way)

    def _float(self, shape, name):
        rng, value = self._rng, self._recall((float, name), 0.3)
        if value is None:
            value = rng.choice((rng.uniform(-1, 4), rng.choice(_FLOATS), rng.choice(_ODD_FLOATS)))
        if math.isnan(value):
            is_bounded = {shape.ge, shape.gt, shape.le, shape.lt} != {None}
            value = 0.0 if is_bounded else value
        return _clamp(
            value, shape, -math.inf, math.inf, lambda bound, way: math.nextafter(bound, way * 1e308)
        )

    def _str(self, shape, name):
        rng = self._rng
        text = self._recall((str, name), 0.3) or rng.choice(
            self._nodes if rng.random() < 0.75 else _TEXTS
        )
        return text.ljust(shape.min_length or 0, "x")[: shape.max_length]

    def _bytes(self, shape, name):
        rng, data = self._rng, self._recall((bytes, name), 0.75)
        if name == "reply" and rng.random() < 0.7:
            data = encode(self.forge(Reply))
        elif data is None:
            length = rng.choice((0, 1, 1, 2, 3, 32, 64, 301))
            data = rng.choice(
                (rng.randbytes(length), bytes(length), b"\1" * length, b"\xff" * length)
            )
        elif rng.random() < 0.2:
            at = rng.randrange(len(data) + 1)
            data = rng.choice((data[:at], data + bytes(2), data[:at] + b"\7" + data[at + 1 :]))
        return data.ljust(shape.min_length or 0, b"\0")[: shape.max_length]

    def _recall(self, key, chance):
        seen = self._seen[key]
        return self._rng.choice(seen) if seen and self._rng.random() < chance else None


def _clamp(value, shape, low, high, step):
    """Values out of range become the bounds, so that those are drawn often."""
    low = shape.ge if shape.ge is not None else low if shape.gt is None else step(shape.gt, 1)
    high = shape.le if shape.le is not None else high if shape.lt is None else step(shape.lt, -1)
    return min(max(value, low), high)


def _hashable(key):
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
