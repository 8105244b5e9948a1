"""Keeps the work of decoding a client's message in proportion to its size.

asyncua steps backwards for a negative length, takes no bytes for an array of nulls, and pads a
matrix to its claimed size. In each case a few bytes could ask for gigabytes, before any login.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from fieldbridge_opcua.stack.values import Status, StatusError

_IS_MATRIX = 0x40


class Received(Buffer):  # type: ignore[misc]
    """Bytes from a client."""

    def read(self, size: int) -> Any:
        if size < 0:
            raise StatusError(Status.BadDecodingError)
        return super().read(size)

    def copy(self, size: int = -1) -> "Received":
        return Received(self._data, self._cur_pos, len(self) if size < 0 else min(size, len(self)))

    @property
    def last_read(self) -> int:
        return int(self._data[self._cur_pos - 1])


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # asyncua raises all sorts for bytes that make no sense
        raise StatusError(Status.BadDecodingError) from error


def _unpack_array(kind: ua.VariantType, data: Buffer) -> Any:
    """A variant's array, just after its encoding byte. No node takes nulls or a matrix."""
    if isinstance(data, Received) and (kind == ua.VariantType.Null or data.last_read & _IS_MATRIX):
        raise StatusError(Status.BadDecodingError)
    return _asyncuas_unpack_array(kind, data)


# asyncua has no hook for this. Its other users pass no `Received`, and so see no change.
_asyncuas_unpack_array = ua_binary.unpack_uatype_array
ua_binary.unpack_uatype_array = _unpack_array
