"""One client's connection: UA TCP and the secure channel, from bytes to whole requests."""

import asyncio
import itertools
import logging
import struct
import time
from collections.abc import Callable
from typing import Any, Protocol, cast

from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.ua.ua_binary import header_from_binary, struct_from_binary, struct_to_binary
from asyncua.ua.ua_binary import uatcp_to_binary as encode_transport_message

from fieldbridge_opcua.stack.decoding import Received
from fieldbridge_opcua.stack.limits import Limits, clamp
from fieldbridge_opcua.stack.security import Security
from fieldbridge_opcua.stack.values import Status, StatusError, now, status

_log = logging.getLogger(__name__)

_CHUNK = 65535
_SMALLEST_CHUNK = 8192
_CHUNK_OVERHEAD = 100
_LINGER = 0.5
_CATCH_UP = 0.1
_channel_ids = itertools.count(int(time.time()) % 2**30)  # a restart must not repeat them


class Listener(Protocol):
    limits: Limits
    security: Security

    def connected(self, channel: "Channel") -> None: ...
    def disconnected(self, channel: "Channel") -> None: ...
    def serve(self, channel: "Channel", request_id: int, body: Buffer) -> None: ...


class Channel(asyncio.Protocol):
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._sizes = TransportLimits(_CHUNK, _CHUNK, 0, listener.limits.message_bytes_before_login)
        self._secure = SecureConnection(SecurityPolicyNone(), self._sizes)
        self._secure.set_policy_factories(listener.security.factories)
        self._buffer = bytearray()
        self._greeted = False
        self._congested = False
        self._unread_since: float | None = None
        self._catching_up: asyncio.TimerHandle | None = None
        self._ending: asyncio.TimerHandle | None = None
        self._token_expires = float("inf")
        self.last_in_session = time.monotonic()
        self.logging_in = False
        self.max_response = listener.limits.message_bytes
        self.url = ""
        """The endpoint as the client wrote it."""

    @property
    def policy(self) -> Any:
        return self._secure.security_policy

    @property
    def certificate(self) -> bytes | None:
        """The client's, whose key it has proved to hold. None on an unencrypted channel."""
        return cast("bytes | None", self.policy.peer_certificate or None)

    @property
    def is_closed(self) -> bool:
        return self._ending is not None or self._transport.is_closing()

    @property
    def arrival(self) -> float:
        """When the request at hand came, at the earliest. It may have lain unread in the socket."""
        return self._unread_since or time.monotonic()

    def get_new_channel_id(self) -> int:
        """SecureConnection.open() asks for this."""
        return next(_channel_ids)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        self.address: str = (transport.get_extra_info("peername") or ("unknown",))[0]
        self.local_address: tuple[str, int] = transport.get_extra_info("sockname")[:2]
        self._listener.connected(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._buffer.clear()
        for timer in filter(None, (self._ending, self._catching_up)):
            timer.cancel()
        self._listener.disconnected(self)

    def pause_writing(self) -> None:
        # A client that does not read its answers must not pile them up in our memory.
        self._congested = True
        self._transport.pause_reading()
        self._unread_since = self.arrival
        if self._catching_up is not None:
            self._catching_up.cancel()

    def resume_writing(self) -> None:
        self._congested = False
        self._transport.resume_reading()
        loop = asyncio.get_running_loop()
        loop.call_soon(self.data_received, b"")
        self._catching_up = loop.call_later(_CATCH_UP, self._caught_up)

    def data_received(self, data: bytes) -> None:
        if self.is_closed:
            return
        self._buffer += data
        try:
            while not (self._congested or self.is_closed) and (chunk := self._next_chunk()):
                self._receive(Buffer(chunk))
        except StatusError as error:
            self.close(error.code, str(error))
        except ua.uaerrors.BadRequestTooLarge:
            self.close(Status.BadRequestTooLarge, "the message is too large")
        except Exception:  # asyncua and cryptography raise all sorts for bytes that make no sense
            _log.debug("Cannot decode a message from %s", self.address, exc_info=True)
            self.close(Status.BadSecurityChecksFailed, "the message cannot be decoded or verified")

    def send(
        self, request_id: int, body: bytes, kind: bytes = ua.MessageType.SecureMessage
    ) -> None:
        if not self.is_closed:
            self._transport.write(self._secure.message_to_binary(body, kind, request_id))

    def logged_in(self) -> None:
        self._sizes.max_message_size = self._listener.limits.message_bytes
        self._sizes.max_chunk_count = self._sizes.max_message_size // 1024
        # Room for the largest answer, or a stop would lie unread while that crosses a slow link.
        self._transport.set_write_buffer_limits(self._sizes.max_message_size + _CHUNK)

    def close(self, code: int | None = None, reason: str = "") -> None:
        # Never the transport's close(), which waits for a client that may never read.
        if code is None:
            self._transport.abort()
        elif not self.is_closed:
            _log.debug("Closing the connection from %s: %s", self.address, reason)
            error = ua.ErrorMessage(status(code), reason)
            self._transport.write(encode_transport_message(ua.MessageType.Error, error))
            # Closing while the client still sends would reset the socket, and lose the error.
            self._ending = asyncio.get_running_loop().call_later(_LINGER, self._transport.abort)

    def expire(self, moment: float) -> None:
        if moment > self._token_expires:
            self.close(Status.BadSecureChannelTokenUnknown, "the security token was not renewed")
        elif moment > self.last_in_session + self._listener.limits.login_seconds:
            self.close(Status.BadTimeout, "the connection has no session")

    def _caught_up(self) -> None:
        self._unread_since = None

    def _next_chunk(self) -> bytes | None:
        if len(self._buffer) < 8:
            return None
        kind, part, size = struct.unpack_from("<3scI", self._buffer)
        expected = (b"OPN", b"MSG", b"CLO") if self._secure.is_open() else (b"OPN",)
        if kind not in (expected if self._greeted else (b"HEL",)) or size < 12:
            raise StatusError(Status.BadTcpMessageTypeInvalid)
        if kind != b"MSG" and part != ua.ChunkType.Single:
            raise StatusError(Status.BadTcpMessageTypeInvalid)
        if size > self._sizes.max_recv_buffer:
            raise StatusError(Status.BadTcpMessageTooLarge)
        if len(self._buffer) < size:
            return None
        chunk = bytes(self._buffer[:size])
        del self._buffer[:size]
        return chunk

    def _receive(self, chunk: Buffer) -> None:
        header = header_from_binary(chunk)
        if header.MessageType == ua.MessageType.SecureOpen and not self._secure.is_open():
            asked = struct_from_binary(ua.AsymmetricAlgorithmHeader, chunk.copy())
            self._listener.security.check_policy(asked.SecurityPolicyURI)
        message = self._secure.receive_from_header_and_body(header, chunk)
        handlers: dict[bytes, Callable[[Any], None]] = {
            ua.MessageType.Hello: self._greet,
            ua.MessageType.SecureOpen: self._open,
            ua.MessageType.SecureClose: lambda _: self.close(),
            ua.MessageType.SecureMessage: self._serve,
        }
        if message is not None:
            handlers[header.MessageType](message)

    def _greet(self, hello: ua.Hello) -> None:
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < _SMALLEST_CHUNK:
            raise StatusError(Status.BadConnectionRejected, "the buffers are too small")
        self._greeted = True
        self.url = hello.EndpointUrl or ""
        sizes = self._sizes
        sizes.max_recv_buffer = min(hello.SendBufferSize, _CHUNK)
        sizes.max_send_buffer = min(hello.ReceiveBufferSize, _CHUNK)
        sizes.max_chunk_count = sizes.max_message_size // 1024
        in_chunks = hello.MaxChunkCount * (sizes.max_send_buffer - _CHUNK_OVERHEAD)
        self.max_response = min(filter(None, (self.max_response, hello.MaxMessageSize, in_chunks)))
        largest = self._listener.limits.message_bytes
        reply = ua.Acknowledge(
            0, sizes.max_recv_buffer, sizes.max_send_buffer, largest, largest // 1024
        )
        self._transport.write(encode_transport_message(ua.MessageType.Acknowledge, reply))

    def _open(self, message: ua.Message) -> None:
        request = struct_from_binary(ua.OpenSecureChannelRequest, Received(bytes(message.body())))
        asked, header = request.Parameters, message.SecurityHeader()
        renewing = asked.RequestType == ua.SecurityTokenRequestType.Renew
        if renewing != self._secure.is_open():
            raise StatusError(Status.BadRequestTypeInvalid)
        if not renewing:
            self._listener.security.check_policy(header.SecurityPolicyURI, asked.SecurityMode)
            self._secure.select_policy(
                header.SecurityPolicyURI, header.SenderCertificate, asked.SecurityMode
            )
        if self.certificate is not None:
            self._listener.security.check_client(self.certificate, self.address)
            if len(asked.ClientNonce or b"") != self.policy.secure_channel_nonce_length:
                raise StatusError(Status.BadNonceInvalid)
        shortest, longest = self._listener.limits.token_seconds
        lifetime = clamp(asked.RequestedLifetime / 1000 or longest, shortest, longest)
        asked.RequestedLifetime = round(lifetime * 1000)
        self._token_expires = time.monotonic() + 1.25 * lifetime + 10
        response = ua.OpenSecureChannelResponse(Parameters=self._secure.open(asked, self))
        response.ResponseHeader = ua.ResponseHeader(now(), request.RequestHeader.RequestHandle)
        self.send(message.request_id(), struct_to_binary(response), ua.MessageType.SecureOpen)

    def _serve(self, message: ua.Message) -> None:
        self._listener.serve(self, message.request_id(), Received(bytes(message.body())))
