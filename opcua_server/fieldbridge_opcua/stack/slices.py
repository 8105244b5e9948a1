"""Serves a request of many operations a few at a time, so that polls go on beside it.

Decoding, serving and encoding a plant's 12,000 items in one go would hold the loop for a second.
"""

import asyncio
import struct
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, from_binary, nodeid_to_binary, struct_to_binary

from fieldbridge_opcua.stack.decoding import decoding
from fieldbridge_opcua.stack.sessions import Request
from fieldbridge_opcua.stack.values import Status, StatusError, now

# The services whose last parameter is their operations, and how many of those take about 3 ms.
SLICES = {
    "Read": (ua.ReadValueId, 50),
    "Browse": (ua.BrowseDescription, 4),
    "TranslateBrowsePathsToNodeIds": (ua.BrowsePath, 4),
    "CreateMonitoredItems": (ua.MonitoredItemCreateRequest, 25),
    "ModifyMonitoredItems": (ua.MonitoredItemModifyRequest, 25),
}


def serve_sliced(
    request: Request, service: str, handler: Callable[[Request, Any], Any], body: Buffer
) -> Any:
    """The response, if one slice is all. Else a coroutine that responds when it is through."""
    operation, size = SLICES[service]
    asked = getattr(ua, f"{service}Parameters")()
    *settings, operations = fields(asked)
    with decoding():
        for setting in settings:
            setattr(asked, setting.name, from_binary(_type_of(setting.type), body))
        announced = Primitives.Int32.unpack(body)
    count = len(request.operations(range(announced)))

    def next_slice(left: int) -> Any:
        with decoding():
            taken = [from_binary(operation, body) for _ in range(min(size, left))]
        setattr(asked, operations.name, taken)
        return handler(request, asked)

    async def all_slices() -> None:
        encoded = bytearray()
        # A client cannot place the values of items whose creation it has not heard of yet.
        with request.session.busy(request, hold_notifications=service == "CreateMonitoredItems"):
            for left in range(count, 0, -size):
                async with request.services.slicing:
                    response = next_slice(left)
                    encoded += b"".join(map(struct_to_binary, response.Results))
                    await asyncio.sleep(0)
                if len(encoded) > request.max_response:
                    raise StatusError(Status.BadResponseTooLarge)
            header = ua.ResponseHeader(now(), request.header.RequestHandle)
            start = nodeid_to_binary(response.TypeId) + struct_to_binary(header)
            no_diagnostics = struct.pack("<i", 0)
            request.send(start + struct.pack("<i", count) + encoded + no_diagnostics)

    return next_slice(count) if count <= size else all_slices()


def _type_of(annotation: object) -> Any:
    """asyncua's annotations are text, quoted twice."""
    return getattr(ua, str(annotation).strip("'\"").removeprefix("ua."))
