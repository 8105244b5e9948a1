"""The Read service (Part 4, 5.11.2)."""

from __future__ import annotations

import re
import struct
from typing import TYPE_CHECKING, Any

from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from fieldbridge_opcua.stack.nodes import WRITE, Attribute, Node, Type
from fieldbridge_opcua.stack.values import Cell, Status, StatusError, now, sample, status

if TYPE_CHECKING:
    from fieldbridge_opcua.stack.sessions import Request, Session

Timestamps = ua.TimestampsToReturn
WITH_SOURCE = (Timestamps.Source, Timestamps.Both)
WITH_SERVER = (Timestamps.Server, Timestamps.Both)
_STARTED = now()


def read(request: Request, asked: Any) -> ua.ReadResponse:
    if asked.MaxAge < 0:
        raise StatusError(Status.BadMaxAgeInvalid)
    timestamps = checked_timestamps(asked.TimestampsToReturn)
    server_time = now() if timestamps in WITH_SERVER else None

    def one(wanted: ua.ReadValueId) -> ua.DataValue:
        cell = cell_of(request.services.space[wanted.NodeId], wanted, request.session)
        found = narrowed(cell.get(), parse_range(wanted.IndexRange))
        source_time = found.SourceTimestamp if timestamps in WITH_SOURCE else None
        return ua.DataValue(found.Value, found.StatusCode, source_time, server_time)

    return ua.ReadResponse(Results=request.each(asked.NodesToRead, one, ua.DataValue))


def checked_timestamps(asked: ua.TimestampsToReturn) -> ua.TimestampsToReturn:
    if asked == Timestamps.Invalid:
        raise StatusError(Status.BadTimestampsToReturnInvalid)
    return asked


def cell_of(node: Node, wanted: ua.ReadValueId, session: Session) -> Cell:
    """Where an attribute's value is, as this session sees it."""
    is_value = wanted.AttributeId == Attribute.Value
    if wanted.DataEncoding.Name:
        if not is_value:
            raise StatusError(Status.BadDataEncodingInvalid)
        if wanted.DataEncoding.Name != "Default Binary":
            raise StatusError(Status.BadDataEncodingUnsupported)
    if is_value and node.cell is not None:
        return node.cell
    value = _constant(node, wanted.AttributeId, session)
    if value is None:
        raise StatusError(Status.BadAttributeIdInvalid)
    return Cell(ua.DataValue(value, status(), _STARTED if is_value else None, now()))


def encode_value(value: ua.DataValue, timestamps: int, flags: int = 0) -> bytes:
    """Part 6, 5.2.2.17. Far quicker than asyncua's general encoder, for values in bulk."""
    mask, times = 0x03, []
    if timestamps in WITH_SOURCE and value.SourceTimestamp:
        mask |= 0x04
        times.append(ua.datetime_to_win_epoch(value.SourceTimestamp))
    if timestamps in WITH_SERVER:
        mask |= 0x08
        times.append(ua.datetime_to_win_epoch(value.ServerTimestamp))
    content: bytes = variant_to_binary(value.Value)
    tail = struct.pack(f"<I{len(times)}q", value.StatusCode.value | flags, *times)
    return bytes([mask]) + content + tail


def parse_range(index_range: str | None) -> slice | None:
    if not index_range:
        return None
    match = re.fullmatch(r"([0-9]{1,10})(?::([0-9]{1,10}))?", index_range)
    if match is None or (match[2] and int(match[2]) <= int(match[1])):
        raise StatusError(Status.BadIndexRangeInvalid)
    return slice(int(match[1]), int(match[2] or match[1]) + 1)


def narrowed(value: ua.DataValue, part: slice | None) -> ua.DataValue:
    if part is None or value.StatusCode.is_bad():
        return value
    whole = value.Value.Value
    if not isinstance(whole, list | str | bytes) or not whole[part]:
        return sample(ua.Variant(), Status.BadIndexRangeNoData, value.SourceTimestamp)
    narrow = ua.Variant(whole[part], value.Value.VariantType)
    return ua.DataValue(narrow, value.StatusCode, value.SourceTimestamp, value.ServerTimestamp)


def _constant(node: Node, attribute: int, session: Session) -> ua.Variant | None:
    if attribute == Attribute.NodeId:
        return ua.Variant(node.id, Type.NodeId)
    if attribute in (Attribute.WriteMask, Attribute.UserWriteMask):
        return ua.Variant(0, Type.UInt32)
    if attribute in (Attribute.AccessLevel, Attribute.UserAccessLevel):
        level = node.attributes.get(Attribute.AccessLevel)
        may_write = node.write and (attribute == Attribute.AccessLevel or session.operates)
        return level if may_write or level is None else ua.Variant(level.Value & ~WRITE, Type.Byte)
    if attribute == Attribute.UserExecutable and node.node_class == ua.NodeClass.Method:
        allowed = session.operates or (node.method is not None and node.method.for_viewers)
        return ua.Variant(allowed and node.has_bit(Attribute.Executable, 1), Type.Boolean)
    return node.attributes.get(attribute)
