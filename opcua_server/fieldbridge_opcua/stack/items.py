"""Monitored items: sampling, deadbands and queues (Part 4, 5.13.1; Part 8, 7.2)."""

from __future__ import annotations

import asyncio
import struct
import time
from typing import TYPE_CHECKING, Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # ua's own is a subclass, never decoded

from fieldbridge_opcua.stack.attributes import encode_value, narrowed, parse_range
from fieldbridge_opcua.stack.events import Event, server_event
from fieldbridge_opcua.stack.filters import EventFilter
from fieldbridge_opcua.stack.limits import clamp
from fieldbridge_opcua.stack.nodes import Attribute, Id, Node
from fieldbridge_opcua.stack.values import NULL, Cell, Gauge, Status, StatusError

if TYPE_CHECKING:
    from fieldbridge_opcua.stack.subscriptions import Subscription

Mode = ua.MonitoringMode
Trigger = ua.DataChangeTrigger
_OVERFLOW = 0x480
_GAUGE_SECONDS = 0.1
_LONGEST_INTERVAL = 3600.0


class Item:
    """What value items and event items share: a mode, a queue, and links that they trigger."""

    __slots__ = ("handle", "interval", "links", "mode", "queue", "size", "subscription")

    def __init__(self, subscription: Subscription) -> None:
        self.subscription = subscription
        self.mode = Mode.Disabled
        self.handle = 0
        self.interval = 0.0
        self.size = 1
        self.queue: list[Any] = []
        self.links: frozenset[int] = frozenset()

    def configure(self, asked: ua.MonitoringParameters, timestamps: int) -> Any:
        """Take new parameters, all or none. Returns the filter's result, if it has one."""
        raise NotImplementedError

    def encode(self, entry: Any) -> bytes:
        raise NotImplementedError

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        was_on, self.mode = self.mode != Mode.Disabled, mode
        self.subscription.ready.pop(self, None)
        if mode == Mode.Disabled:
            self.queue.clear()
            if was_on:
                self._stop()
        elif not was_on:
            self._start()
        elif mode == Mode.Reporting and self.queue:
            self.subscription.ready[self] = None

    def _start(self) -> None:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError

    def _queued(self) -> None:
        ready = self.subscription.ready
        if self.mode == Mode.Reporting:
            ready[self] = None
        for link in self.links:
            linked = self.subscription.items.get(link)
            if linked is not None and linked.queue:
                ready[linked] = None


class ValueItem(Item):
    __slots__ = (
        "_attribute",
        "_cell",
        "_deadband",
        "_discard_oldest",
        "_due",
        "_last",
        "_node_id",
        "_overflow",
        "_part",
        "_timer",
        "_timestamps",
        "_trigger",
    )

    def __init__(self, subscription: Subscription, cell: Cell, wanted: ua.ReadValueId) -> None:
        super().__init__(subscription)
        self._cell = cell
        self._node_id = wanted.NodeId
        self._attribute = wanted.AttributeId
        self._part = parse_range(wanted.IndexRange)
        self._last: ua.DataValue | None = None
        self._overflow: ua.DataValue | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due = 0.0

    def configure(self, asked: ua.MonitoringParameters, timestamps: int) -> None:
        self._trigger, self._deadband = self._filter(asked.Filter)
        self.handle = asked.ClientHandle
        self._timestamps = timestamps
        self._discard_oldest = asked.DiscardOldest
        self.size = min(asked.QueueSize or 1, self.subscription.services.limits.queued_values)
        del self.queue[: -self.size]
        seconds = asked.SamplingInterval / 1000
        shortest = _GAUGE_SECONDS if isinstance(self._cell, Gauge) else 0.0
        self.interval = clamp(
            self.subscription.interval if seconds < 0 else seconds, shortest, _LONGEST_INTERVAL
        )
        self._due = 0.0
        if self._timer is not None:
            self._timer.cancel()
            self._sample()

    def changed(self, value: ua.DataValue) -> None:
        """The cell's news. Within the sampling interval, only a new status goes out at once."""
        moment = time.monotonic()
        if moment >= self._due or self._last is None or value.StatusCode != self._last.StatusCode:
            self._due = moment + self.interval
            self._offer(value)
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._due - moment, self._sample)

    def resend(self) -> None:
        if self.mode == Mode.Reporting and not self.queue:
            self._last = None
            self._offer(self._cell.get())

    def encode(self, entry: ua.DataValue) -> bytes:
        flags = 0
        if entry is self._overflow:
            flags, self._overflow = _OVERFLOW, None
        return struct.pack("<I", self.handle) + encode_value(entry, self._timestamps, flags)

    def _start(self) -> None:
        self._last = None
        self._cell.watchers[self] = None
        self._sample()
        self._due = 0.0

    def _stop(self) -> None:
        del self._cell.watchers[self]
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _sample(self) -> None:
        self._timer = None
        self._due = time.monotonic() + self.interval
        self._offer(self._cell.get())
        if isinstance(self._cell, Gauge):
            self._timer = asyncio.get_running_loop().call_later(self.interval, self._sample)

    def _offer(self, value: ua.DataValue) -> None:
        value = narrowed(value, self._part)
        if not self._is_news(value):
            return
        self._last = value
        queue = self.queue
        if len(queue) >= self.size:
            del queue[0 if self._discard_oldest else -1]
            if self.size > 1:
                self._overflow = queue[0] if self._discard_oldest else value
        queue.append(value)
        self._queued()

    def _is_news(self, value: ua.DataValue) -> bool:
        """Against the last value queued, not the last one seen, so that a slow drift shows."""
        last = self._last
        if last is None or value.StatusCode.value != last.StatusCode.value:
            return True
        if self._trigger == Trigger.Status:
            return False
        new, old = value.Value.Value, last.Value.Value
        if self._deadband and isinstance(new, int | float) and isinstance(old, int | float):
            return abs(new - old) > self._deadband
        by_time = self._trigger == Trigger.StatusValueTimestamp
        return bool(new != old or (by_time and value.SourceTimestamp != last.SourceTimestamp))

    def _filter(self, asked: Any) -> tuple[int, float]:
        if not asked:
            return Trigger.StatusValue, 0.0
        if self._attribute != Attribute.Value or isinstance(asked, ua.EventFilter):
            raise StatusError(Status.BadFilterNotAllowed)
        if not isinstance(asked, DataChangeFilter):
            raise StatusError(Status.BadMonitoredItemFilterUnsupported)
        if asked.DeadbandType == ua.DeadbandType.None_:
            return asked.Trigger, 0.0
        space = self.subscription.services.space
        node = space[self._node_id]
        data_type = node.attributes.get(Attribute.DataType, NULL).Value
        if ua.NodeId(Id.Number) not in space.lineage(data_type):
            raise StatusError(Status.BadFilterNotAllowed)
        if asked.DeadbandType == ua.DeadbandType.Absolute and asked.DeadbandValue >= 0:
            return asked.Trigger, asked.DeadbandValue
        scale = space.child(node, ua.QualifiedName("EURange"))
        is_percent = asked.DeadbandType == ua.DeadbandType.Percent
        if not is_percent or scale is None or not 0 <= asked.DeadbandValue <= 100:
            raise StatusError(Status.BadDeadbandFilterInvalid)
        span = scale.attributes[Attribute.Value].Value
        return asked.Trigger, asked.DeadbandValue / 100 * (span.High - span.Low)


class EventItem(Item):
    __slots__ = ("_filter", "_notifier")

    def __init__(self, subscription: Subscription, notifier: Node) -> None:
        super().__init__(subscription)
        self._notifier = notifier.id
        self.size = subscription.services.limits.queued_events

    def configure(self, asked: ua.MonitoringParameters, timestamps: int) -> ua.EventFilterResult:
        self._filter = EventFilter(self.subscription.services.space, asked.Filter)
        self.handle = asked.ClientHandle
        return self._filter.result

    def refresh(self, start: Event, end: Event) -> None:
        """ConditionRefresh. The two events that frame it pass every filter."""
        if self.mode != Mode.Disabled:
            self._put(start)
            for event in self.subscription.services.events.retained(self._notifier):
                self._notify(event)
            self._put(end)

    def encode(self, entry: Event) -> bytes:
        return bytes(struct_to_binary(ua.EventFieldList(self.handle, self._filter.select(entry))))

    def _start(self) -> None:
        self.subscription.services.events.listen(self._notifier, self._notify)

    def _stop(self) -> None:
        self.subscription.services.events.ignore(self._notifier, self._notify)

    def _notify(self, event: Event) -> None:
        if self._filter.passes(event):
            self._put(event)

    def _put(self, event: Event) -> None:
        if len(self.queue) >= self.size:
            self.queue[:2] = [server_event(Id.EventQueueOverflowEventType, "Events were lost")]
        self.queue.append(event)
        self._queued()
