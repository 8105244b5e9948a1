"""The HistoryRead service: raw values and events (Part 11, 6.5.2 and 6.5.3)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from fieldbridge_opcua.stack.attributes import WITH_SERVER, WITH_SOURCE, encode_value
from fieldbridge_opcua.stack.events import Event
from fieldbridge_opcua.stack.filters import EventFilter
from fieldbridge_opcua.stack.nodes import HISTORY, Attribute, Id, Node
from fieldbridge_opcua.stack.values import NULL, Status, StatusError, convert_all, status

if TYPE_CHECKING:
    from fieldbridge_opcua.stack.sessions import Request

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNSPECIFIED = datetime(1601, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FOREVER = 2**62
_EVENT_PAGE = 1000
_EVENTS_AT_A_TIME = 20
_VALUES_AT_A_TIME = 500
_VALUES = ua.NodeId(Id.HistoryData_Encoding_DefaultBinary)
_EVENTS = ua.NodeId(Id.HistoryEvent_Encoding_DefaultBinary)


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def from_microseconds(count: int) -> datetime:
    return _EPOCH + count * _MICROSECOND


class Archive(Protocol):
    """Reads run from `first` to `last` in microseconds, both included, and so maybe backwards."""

    async def values(
        self, node: ua.NodeId, first: int, last: int, limit: int
    ) -> list[ua.DataValue]: ...

    async def events(
        self, notifier: ua.NodeId, first: int, last: int, limit: int
    ) -> list[tuple[int, Event]]: ...


@dataclass(frozen=True, slots=True)
class _Span:
    """What is left of one node's read."""

    node: ua.NodeId
    details: Any
    position: int
    end: int | None
    step: int
    left: int
    """How many values may follow. Only an open-ended read is limited in total."""
    fresh: bool = True

    @property
    def last(self) -> int:
        """The end time is left out, unless it is also the start."""
        if self.end is None:
            return self.step * _FOREVER
        return self.end if self.fresh and self.end == self.position else self.end - self.step


async def read(request: Request, asked: Any) -> ua.HistoryReadResponse:
    limits, session = request.services.limits, request.session
    nodes = request.operations(asked.NodesToRead, limits.commands)
    is_raw = isinstance(asked.HistoryReadDetails, ua.ReadRawModifiedDetails)
    if is_raw and asked.TimestampsToReturn not in (*WITH_SOURCE, *WITH_SERVER):
        raise StatusError(Status.BadTimestampsToReturnInvalid)
    page = max(2, min(limits.history_values, request.max_response // 64) // len(nodes))
    results = []
    with session.busy(request):
        for wanted in nodes:
            try:
                results.append(await _read_node(request, asked, wanted, page))
            except StatusError as error:
                results.append(ua.HistoryReadResult(status(error.code)))
    return ua.HistoryReadResponse(Results=results)


async def _read_node(request: Request, asked: Any, wanted: Any, page: int) -> ua.HistoryReadResult:
    node, archive = request.services.space[wanted.NodeId], request.services.archive
    span = None
    if wanted.ContinuationPoint:
        span = request.session.histories.take(wanted.ContinuationPoint)
        if span.node != node.id:
            raise StatusError(Status.BadContinuationPointInvalid)
    if asked.ReleaseContinuationPoints:
        return ua.HistoryReadResult()
    span = span or _span(node, asked.HistoryReadDetails)
    if archive is None:
        raise StatusError(Status.BadHistoryOperationUnsupported)
    page = min(page, span.left, span.details.NumValuesPerNode or page)
    if isinstance(span.details, ua.ReadEventDetails):
        wish = EventFilter(request.services.space, span.details.Filter)
        found, rest = await _events(archive, span, min(page, _EVENT_PAGE), wish)
        data = _list_of(_EVENTS, found)
    else:
        found, rest = await _values(archive, span, page)
        encode = partial(encode_value, timestamps=asked.TimestampsToReturn)
        data = _list_of(_VALUES, await convert_all(encode, found, _VALUES_AT_A_TIME))
    point = request.session.histories.keep(rest, request) if rest and rest.left else None
    return ua.HistoryReadResult(status(Status.Good if found else Status.GoodNoData), point, data)


def _span(node: Node, details: Any) -> _Span:
    if isinstance(details, ua.ReadEventDetails):
        supported = node.has_bit(Attribute.EventNotifier, HISTORY)
    else:
        is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        supported = is_raw and node.has_bit(Attribute.AccessLevel, HISTORY)
    if not supported:
        raise StatusError(Status.BadHistoryOperationUnsupported)
    start, end = (
        None if time <= _UNSPECIFIED else microseconds(time)
        for time in (details.StartTime, details.EndTime)
    )
    if start is not None and end is not None:
        return _Span(node.id, details, start, end, 1 if start <= end else -1, _FOREVER)
    left = details.NumValuesPerNode or _FOREVER
    if start is not None:
        return _Span(node.id, details, start, None, 1, left)
    return _Span(node.id, details, _FOREVER if end is None else end, None, -1, left)


async def _values(archive: Archive, span: _Span, page: int) -> tuple[list[Any], _Span | None]:
    found = (
        await archive.values(span.node, span.position, span.last, page + 1) if _open(span) else []
    )
    if span.details.ReturnBounds:
        starts_on_value = found and microseconds(found[0].SourceTimestamp) == span.position
        reached_end = len(found) <= page
        if span.fresh and not starts_on_value and span.position != _FOREVER:
            found.insert(0, await _bound(archive, span, span.position, span.position, -span.step))
        if reached_end and span.end is not None:
            beyond = max(span.last + span.step, span.position, key=lambda time: time * span.step)
            found.append(await _bound(archive, span, span.end, beyond, span.step))
    if len(found) <= page:
        return found, None
    # Past the last value sent, but never back before the start: that value may be the first bound.
    after = microseconds(found[page - 1].SourceTimestamp) + span.step
    position = max(after, span.position, key=lambda time: time * span.step)
    end = None if span.end is None else span.last + span.step
    rest = replace(span, position=position, end=end, left=span.left - page, fresh=False)
    return found[:page], rest


def _open(span: _Span) -> bool:
    return (span.last - span.position) * span.step >= 0


async def _bound(archive: Archive, span: _Span, time: int, first: int, step: int) -> ua.DataValue:
    found = await archive.values(span.node, first, step * _FOREVER, 1)
    moment = from_microseconds(time)
    return (
        found[0] if found else ua.DataValue(NULL, status(Status.BadBoundNotFound), moment, moment)
    )


async def _events(
    archive: Archive, span: _Span, page: int, wish: EventFilter
) -> tuple[list[Any], _Span | None]:
    found: list[bytes] = []
    position, last = span.position, span.last
    while (last - position) * span.step >= 0:
        batch = await archive.events(span.node, position, last, _EVENTS_AT_A_TIME)
        for time, event in batch:
            if wish.passes(event):
                if len(found) == page:
                    end = None if span.end is None else last + span.step
                    left = span.left - page
                    return found, replace(span, position=time, end=end, left=left, fresh=False)
                found.append(struct_to_binary(ua.HistoryEventFieldList(wish.select(event))))
        if len(batch) < _EVENTS_AT_A_TIME:
            break
        position = batch[-1][0] + span.step
    return found, None


def _list_of(encoding: ua.NodeId, encoded: list[bytes]) -> ua.ExtensionObject:
    return ua.ExtensionObject(encoding, len(encoded).to_bytes(4, "little") + b"".join(encoded))
