"""Subscriptions, and the Publish requests that carry their messages (Part 4, 5.14.1)."""

from __future__ import annotations

import asyncio
import itertools
import secrets
import struct
import time
from collections import deque
from typing import TYPE_CHECKING, Any

from asyncua import ua

from fieldbridge_opcua.stack.items import EventItem, Item, Mode, ValueItem
from fieldbridge_opcua.stack.limits import Limits, clamp
from fieldbridge_opcua.stack.nodes import Id
from fieldbridge_opcua.stack.values import Status, now, status

if TYPE_CHECKING:
    from fieldbridge_opcua.stack.sessions import Request

_MESSAGE_BYTES = 32_000
"""Encoding this much holds the loop for a few milliseconds. The rest follows at once."""
_VALUES = ua.NodeId(Id.DataChangeNotification_Encoding_DefaultBinary)
_EVENTS = ua.NodeId(Id.EventNotificationList_Encoding_DefaultBinary)
_ids = itertools.count(secrets.randbelow(2**30) + 1)  # a restart must not repeat them


class Subscription:
    def __init__(self, request: Request, asked: Any) -> None:
        self.id = next(_ids)
        self.services = request.services
        self.owner = request.session.identity
        self.certificate = request.channel.certificate
        self.enabled: bool = asked.PublishingEnabled
        self.items: dict[int, Item] = {}
        self.item_ids = itertools.count(1)
        self.ready: dict[Item, None] = {}
        """The items that have something to report."""
        self.unacknowledged: dict[int, ua.NotificationMessage] = {}
        self.publisher: Publisher | None = None
        self._sequence = 1
        self._quiet = 2**31  # cycles since the last message; the first cycle always sends one
        self._unattended = 0
        self._timer: asyncio.TimerHandle | None = None
        self.services.subscriptions[self.id] = self
        self.move(request.session.publisher)
        self.configure(asked)

    def configure(self, asked: Any) -> None:
        limits = self.services.limits
        self.interval = clamp(asked.RequestedPublishingInterval / 1000, *limits.publishing_seconds)
        most = max(1, limits.keep_alive_seconds // self.interval)
        self.keep_alive = int(clamp(asked.RequestedMaxKeepAliveCount or 10, 1, most))
        # Never so short that one hiccup of the network ends a fast subscription.
        least = max(3 * self.keep_alive, limits.session_seconds[0] // self.interval)
        most = max(least, limits.lifetime_seconds // self.interval)
        self.lifetime = int(clamp(asked.RequestedLifetimeCount, least, most))
        self.priority: int = asked.Priority
        self._most_notifications = asked.MaxNotificationsPerPublish or 2**31
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(self.interval, self._cycle)

    def touch(self) -> None:
        self._unattended = 0

    def move(self, publisher: Publisher | None, farewell: int | None = None) -> None:
        """Give it to another session or to none, and tell the one that had it why."""
        if self.publisher is not None:
            notice = None
            if farewell is not None:
                change = ua.StatusChangeNotification(status(farewell))
                notice = ua.NotificationMessage(self._sequence, now(), [change])
            self.publisher.release(self, notice)
        self.publisher = publisher
        if publisher is not None:
            publisher.subscriptions[self.id] = self

    def delete(self, farewell: int | None = None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for item in self.items.values():
            item.set_mode(Mode.Disabled)
        self.items.clear()
        self.unacknowledged.clear()
        del self.services.subscriptions[self.id]
        self.move(None, farewell)

    def resend(self) -> None:
        for item in self.items.values():
            if isinstance(item, ValueItem):
                item.resend()

    def message(self, max_bytes: int) -> ua.PublishResult:
        """The next notifications, or a keep-alive."""
        self._quiet = 0
        data = self._collect(min(_MESSAGE_BYTES, max_bytes // 2)) if self.enabled else []
        message = ua.NotificationMessage(self._sequence, now(), data)
        if data:
            self.unacknowledged[self._sequence] = message
            self._sequence = self._sequence % 0xFFFFFFFF + 1
            if len(self.unacknowledged) > self.services.limits.unacknowledged_messages:
                del self.unacknowledged[next(iter(self.unacknowledged))]
        more = self.enabled and bool(self.ready)
        return ua.PublishResult(self.id, list(self.unacknowledged), more, message)

    def _cycle(self) -> None:
        assert self._timer is not None
        loop = asyncio.get_running_loop()
        self._timer = loop.call_at(
            max(self._timer.when() + self.interval, loop.time()), self._cycle
        )
        publisher = self.publisher
        self._quiet += 1
        self._unattended = 0 if publisher and publisher.requests else self._unattended + 1
        if self._unattended >= self.lifetime:
            self.delete(Status.BadTimeout)
        elif publisher and ((self.enabled and self.ready) or self._quiet >= self.keep_alive):
            publisher.due[self] = None
            publisher.dispatch()

    def _collect(self, room: int) -> list[ua.ExtensionObject]:
        values: list[bytes] = []
        events: list[bytes] = []
        left, emptied = self._most_notifications, []
        for item in self.ready:
            encoded = events if isinstance(item, EventItem) else values
            taken = 0
            while taken < len(item.queue) and left and room > 0:
                encoded.append(item.encode(item.queue[taken]))
                taken, left, room = taken + 1, left - 1, room - len(encoded[-1])
            del item.queue[:taken]
            if item.queue:
                break
            emptied.append(item)
        for item in emptied:
            del self.ready[item]
        no_diagnostics = struct.pack("<i", 0)
        return [
            ua.ExtensionObject(kind, struct.pack("<i", len(parts)) + b"".join(parts) + tail)
            for kind, parts, tail in ((_VALUES, values, no_diagnostics), (_EVENTS, events, b""))
            if parts
        ]


class Publisher:
    """Pairs one session's waiting Publish requests with the subscriptions that are due."""

    def __init__(self, limits: Limits) -> None:
        self.subscriptions: dict[int, Subscription] = {}
        self.due: dict[Subscription, None] = {}
        self.requests: deque[tuple[Request, list[ua.StatusCode]]] = deque()
        self.holds = 0
        """While there are any, nothing is sent."""
        self._notices: deque[ua.PublishResult] = deque(maxlen=limits.subscriptions_per_session)
        self._limit = limits.publish_requests

    def offer(self, request: Request, acknowledged: list[ua.StatusCode]) -> None:
        for subscription in self.subscriptions.values():
            subscription.touch()
        self.requests.append((request, acknowledged))
        if len(self.requests) > self._limit:
            self.requests.popleft()[0].fail(Status.BadTooManyPublishRequests)
        self.dispatch()

    def release(self, subscription: Subscription, notice: ua.NotificationMessage | None) -> None:
        del self.subscriptions[subscription.id]
        self.due.pop(subscription, None)
        if notice is not None:
            self._notices.append(ua.PublishResult(subscription.id, [], False, notice))
        self.dispatch()

    def dispatch(self) -> None:
        while self.requests and (self._notices or self.due) and not self.holds:
            request, acknowledged = self.requests.popleft()
            patience = request.header.TimeoutHint / 1000
            if request.channel.is_closed or 0 < patience < time.monotonic() - request.arrived:
                request.fail(Status.BadTimeout)
                continue
            result = self._notices.popleft() if self._notices else self._next(request)
            result.Results = acknowledged
            request.respond(ua.PublishResponse(Parameters=result))
        if not self.subscriptions:
            self.refuse_requests(Status.BadNoSubscription)

    def refuse_requests(self, code: int) -> None:
        while self.requests:
            self.requests.popleft()[0].fail(code)

    def cancel(self, handle: int) -> int:
        found = [each for each in self.requests if each[0].header.RequestHandle == handle]
        for each in found:
            self.requests.remove(each)
            each[0].fail(Status.BadRequestCancelledByClient)
        return len(found)

    def _next(self, request: Request) -> ua.PublishResult:
        subscription = max(self.due, key=lambda each: each.priority)
        del self.due[subscription]
        result = subscription.message(request.max_response)
        if result.MoreNotifications:
            self.due[subscription] = None
        return result
