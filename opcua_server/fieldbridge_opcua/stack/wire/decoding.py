"""Bounds the work of decoding a client's message, from the lengths in it.

A request's operations are decoded one at a time, as they are served. Each of them, and all the
rest of a request, has an allowance, so no step is long whatever is nested in it.

asyncua steps backwards for a negative length, takes no bytes for an array of nulls, and pads a
matrix to its claimed size. In each case a few bytes could ask for gigabytes, before any login.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from enum import Enum, IntFlag
from functools import cache
from types import SimpleNamespace
from typing import Any, get_args, get_origin

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from fieldbridge_opcua.stack.rations.heap import unsearched_tree
from fieldbridge_opcua.stack.values import Status, StatusError

MOST_FIELDS = 10_000
"""Numbers, lengths and texts in one operation. An event filter of 800 fields is within it."""
_BYTES_A_FIELD = 32
"""A long text counts as several."""
LONGEST_ARRAY = MOST_FIELDS // 4
LONGEST_TEXT = MOST_FIELDS * _BYTES_A_FIELD // 2
"""So much is sure to fit into an operation, beside the rest of it."""
_MEMORY_A_FIELD = 128
_MANY_FIELDS = 200
_IS_MATRIX = 0x40


@dataclass(slots=True)
class _Allowance:
    left: int = MOST_FIELDS


class Received(Buffer):  # type: ignore[misc]
    """Bytes from a client."""

    _cur_pos: int
    _size: int

    def __init__(self, data: bytes | bytearray, start: int = 0, size: int = -1) -> None:
        super().__init__(data, start, size)
        self._allowance = _Allowance()

    @property
    def memory(self) -> int:
        """At most so many bytes are taken by what was decoded last."""
        return (MOST_FIELDS - self._allowance.left) * _MEMORY_A_FIELD

    def decode(self, kind: Any, *, afresh: bool = True) -> Any:
        if afresh:
            self._allowance.left = MOST_FIELDS
        try:
            decoded = ua_binary.from_binary(kind, self)
        except StatusError:
            raise
        except Exception as error:  # asyncua raises all sorts for bytes that make no sense
            raise StatusError(Status.BadDecodingError) from error
        is_large = MOST_FIELDS - self._allowance.left > _MANY_FIELDS
        return unsearched_tree(decoded) if is_large else decoded

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self._size:
            raise StatusError(Status.BadDecodingError)
        self.spend(1 + size // _BYTES_A_FIELD)
        start = self._cur_pos
        self._cur_pos = start + size
        self._size -= size
        return bytes(self._data[start : start + size])

    def spend(self, count: int) -> None:
        self._allowance.left -= count
        if self._allowance.left < 0:
            raise StatusError(Status.BadEncodingLimitsExceeded)

    def copy(self, size: int = -1) -> Received:
        """It draws on the same allowance."""
        part = Received(self._data, self._cur_pos, len(self) if size < 0 else min(size, len(self)))
        part._allowance = self._allowance
        return part

    @property
    def last_read(self) -> int:
        return int(self._data[self._cur_pos - 1])


class Operations:
    """A list in a request, of which only the length is known until it is walked through."""

    def __init__(self, kind: Any, body: Received, needs: Callable[[int], None]) -> None:
        self._count: int = max(0, body.decode(ua.Int32, afresh=False))
        self._kind, self._start, self._needs = kind, body.copy(), needs

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        body = self._start.copy()
        for _ in range(self._count):
            operation = body.decode(self._kind)
            self._needs(body.memory)
            yield operation


def parameters(service: str, body: Received, needs: Callable[[int], None]) -> Any:
    """What follows a request's header. `needs` is told how much memory the decoded parts take."""
    asked = SimpleNamespace()
    for name, kind, is_operations in _layout(service):
        if is_operations:
            value = Operations(kind, body, needs)
            if kind is ua.UInt32:  # only these have more behind them
                body.skip(min(4 * len(value), len(body)))
        else:
            value = body.decode(kind, afresh=False)
        setattr(asked, name, value)
    needs(body.memory)
    return asked


@cache
def _layout(service: str) -> list[tuple[str, Any, bool]]:
    if service == "CloseSession":
        return [("DeleteSubscriptions", ua.Boolean, False)]
    structure = getattr(ua, f"{service}Parameters")
    kinds = ua_binary.get_safe_type_hints(structure, {"ua": ua})
    names = [each.name for each in fields(structure)]
    layout = []
    for name in names:
        kind = kinds[name]
        element = get_args(kind)[0] if get_origin(kind) is list else None
        is_operations = element is not None and (element is ua.UInt32 or name == names[-1])
        layout.append((name, element if is_operations else kind, is_operations))
    return layout


def _unpack_array(kind: ua.VariantType, data: Buffer) -> Any:
    """A variant's array, just after its encoding byte. No node takes nulls or a matrix."""
    if isinstance(data, Received):
        if kind == ua.VariantType.Null or data.last_read & _IS_MATRIX:
            raise StatusError(Status.BadDecodingError)
        length = ua_binary.Primitives.Int32.unpack(data.copy())
        if length > len(data):
            raise StatusError(Status.BadDecodingError)
        data.spend(max(0, length))
    return _asyncuas_unpack_array(kind, data)


def _unpack_scalar(kind: ua.VariantType, data: Buffer) -> Any:
    """asyncua would cut a text into a matrix, too."""
    if isinstance(data, Received) and data.last_read & _IS_MATRIX:
        raise StatusError(Status.BadDecodingError)
    return _asyncuas_unpack_scalar(kind, data)


def _enumeration_reader(kind: type[Enum]) -> Callable[[Buffer], Any]:
    """A number that is no member stays a number, for its own operation to refuse."""
    strict: Callable[[Buffer], Any] = _asyncuas_enumeration_reader(kind)
    members = {each.value: each for each in kind}

    def read(data: Buffer) -> Any:
        if not isinstance(data, Received):
            return strict(data)
        number = ua_binary.Primitives.Int32.unpack(data)
        return members.get(number, number)

    return strict if issubclass(kind, IntFlag) else read


# asyncua has no hook for this. Its other users pass no `Received`, and so see no change.
_asyncuas_unpack_array = ua_binary.unpack_uatype_array
_asyncuas_unpack_scalar = ua_binary.unpack_uatype
_asyncuas_enumeration_reader = ua_binary.create_enum_deserializer
ua_binary.unpack_uatype_array = _unpack_array
ua_binary.unpack_uatype = _unpack_scalar
ua_binary.create_enum_deserializer = _enumeration_reader
ua_binary._create_list_deserializer.cache_clear()
ua_binary._create_type_deserializer.cache_clear()
ua_binary._create_dataclass_deserializer.cache_clear()
