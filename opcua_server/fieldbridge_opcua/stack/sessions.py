"""Sessions, and a request on its way through one."""

from __future__ import annotations

import secrets
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from fieldbridge_opcua.access import Identity
from fieldbridge_opcua.stack.channel import Channel
from fieldbridge_opcua.stack.subscriptions import Publisher
from fieldbridge_opcua.stack.values import Status, StatusError, now, status

if TYPE_CHECKING:
    from fieldbridge_opcua.stack.services import Services

T = TypeVar("T")
R = TypeVar("R")


class Continuations(Generic[T]):
    """Where a session's unfinished answers go on. New ones push out the oldest."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._held: dict[bytes, tuple[int, T]] = {}

    def keep(self, rest: T, request: Request) -> bytes:
        if len(self._held) >= self._limit:
            oldest = next(iter(self._held))
            if self._held[oldest][0] == request.id:
                raise StatusError(Status.BadNoContinuationPoints)
            del self._held[oldest]
        point = secrets.token_bytes(16)
        self._held[point] = request.id, rest
        return point

    def take(self, point: bytes) -> T:
        if point not in self._held:
            raise StatusError(Status.BadContinuationPointInvalid)
        return self._held.pop(point)[1]


class Session:
    def __init__(self, services: Services, channel: Channel, timeout: float) -> None:
        self.id = ua.NodeId(uuid.uuid4(), 1)
        self.token = ua.NodeId(secrets.token_bytes(32), 0, ua.NodeIdType.ByteString)
        self.nonce = secrets.token_bytes(32)
        self.channel = channel
        self.timeout = timeout
        self.last_used = time.monotonic()
        self.max_response = 0
        self.identity: Identity | None = None
        """None until the session is activated."""
        self.publisher = Publisher(services.limits)
        self.browses: Continuations[Any] = Continuations(services.limits.continuation_points)
        self.histories: Continuations[Any] = Continuations(services.limits.continuation_points)
        self._limits = services.limits
        self._long_requests: list[int] = []

    @contextmanager
    def busy(self, request: Request, hold_notifications: bool = False) -> Iterator[None]:
        """Around a long request. Too many at once are refused."""
        limits, sizes = self._limits, self._long_requests
        if len(sizes) >= limits.long_requests or sum(sizes) > limits.message_bytes:
            raise StatusError(Status.BadServerTooBusy)
        sizes.append(request.size)
        self.publisher.holds += hold_notifications
        try:
            yield
        finally:
            sizes.remove(request.size)
            self.publisher.holds -= hold_notifications
            self.publisher.dispatch()

    @property
    def operates(self) -> bool:
        return self.identity is not None and self.identity.operates

    def __str__(self) -> str:
        return f"{self.identity} at {self.channel.address}"


@dataclass(slots=True)
class Request:
    services: Services
    channel: Channel
    id: int
    header: ua.RequestHeader
    size: int
    arrived: float
    session: Session = field(init=False)
    """Set for every service but discovery and CreateSession."""

    @property
    def max_response(self) -> int:
        session = getattr(self, "session", None)
        return min(self.channel.max_response, (session and session.max_response) or 2**31)

    def respond(self, response: Any) -> None:
        response.ResponseHeader = ua.ResponseHeader(now(), self.header.RequestHandle)
        self.send(struct_to_binary(response))

    def send(self, body: bytes) -> None:
        if len(body) > self.max_response:
            self.fail(Status.BadResponseTooLarge)
        else:
            self.channel.send(self.id, body)

    def fail(self, code: int) -> None:
        header = ua.ResponseHeader(now(), self.header.RequestHandle, status(code))
        self.channel.send(self.id, struct_to_binary(ua.ServiceFault(ResponseHeader=header)))

    def operations(self, asked: Sequence[T] | None, limit: int | None = None) -> Sequence[T]:
        if not asked:
            raise StatusError(Status.BadNothingToDo)
        if len(asked) > (limit or self.services.limits.operations):
            raise StatusError(Status.BadTooManyOperations)
        return asked

    def each(
        self, asked: Sequence[T] | None, operation: Callable[[T], R], result: Callable[..., R]
    ) -> list[R]:
        """Carry out every operation. One that is refused becomes `result(StatusCode=...)`."""
        results = []
        for one in self.operations(asked):
            try:
                results.append(operation(one))
            except StatusError as error:
                results.append(result(StatusCode=status(error.code)))
        return results

    def statuses(
        self, asked: Sequence[T] | None, operation: Callable[[T], object]
    ) -> list[ua.StatusCode]:
        """The same, for operations whose whole result is a status."""

        def succeed(one: T) -> ua.StatusCode:
            operation(one)
            return status()

        return self.each(asked, succeed, lambda StatusCode: StatusCode)
