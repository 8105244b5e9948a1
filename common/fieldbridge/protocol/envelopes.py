"""The three ways to wrap a PDU: RTU, ASCII and Modbus TCP."""

import binascii
from typing import Protocol

from fieldbridge.protocol.pdu import crc, frame_ascii, frame_rtu, frame_tcp, lrc


class Envelope(Protocol):
    def wrap(self, address: int, pdu: bytes) -> bytes: ...

    def outline(self, address: int, head: bytes, size: int) -> tuple[bytes, int]:
        """The first bytes and the length of any frame whose PDU of `size` starts with `head`."""

    def unwrap(self, frame: bytes) -> bytes | None:
        """The address and the PDU, or None if the frame is damaged."""


class _Rtu:
    def wrap(self, address: int, pdu: bytes) -> bytes:
        return frame_rtu(address, pdu)

    def outline(self, address: int, head: bytes, size: int) -> tuple[bytes, int]:
        return bytes([address]) + head, size + 3

    def unwrap(self, frame: bytes) -> bytes | None:
        return frame[:-2] if len(frame) > 3 and crc(frame[:-2]) == frame[-2:] else None


class _Ascii:
    def wrap(self, address: int, pdu: bytes) -> bytes:
        return frame_ascii(address, pdu)

    def outline(self, address: int, head: bytes, size: int) -> tuple[bytes, int]:
        return frame_ascii(address, head)[:-4], 2 * size + 7

    def unwrap(self, frame: bytes) -> bytes | None:
        if len(frame) < 9 or not (frame.startswith(b":") and frame.endswith(b"\r\n")):
            return None
        try:
            body = binascii.unhexlify(frame[1:-2])
        except binascii.Error:
            return None
        return body[:-1] if lrc(body[:-1]) == body[-1] else None


class _Tcp:
    def wrap(self, address: int, pdu: bytes) -> bytes:
        return frame_tcp(address, pdu, 0)

    def outline(self, address: int, head: bytes, size: int) -> tuple[bytes, int]:
        header = (size + 1).to_bytes(6) + bytes([address])
        return header + head, size + 7

    def unwrap(self, frame: bytes) -> bytes | None:
        return (
            frame[6:] if len(frame) > 7 and int.from_bytes(frame[2:6]) == len(frame) - 6 else None
        )


RTU: Envelope = _Rtu()
ASCII: Envelope = _Ascii()
TCP: Envelope = _Tcp()
