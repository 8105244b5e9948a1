"""The Write and Call services (Part 4, 5.11.4 and 5.12.2), and the log of both.

A request's operations all start at once and in order, so a stop never waits for what precedes it.
"""

import asyncio
import logging
from typing import Any

from asyncua import ua

from fieldbridge_opcua.stack.nodes import Attribute, Id, Method, Node
from fieldbridge_opcua.stack.sessions import Request
from fieldbridge_opcua.stack.space import AddressSpace
from fieldbridge_opcua.stack.values import Status, StatusError, status

_log = logging.getLogger(__name__)


async def write(request: Request, asked: Any) -> ua.WriteResponse:
    writes = request.operations(asked.NodesToWrite, request.services.limits.commands)
    return ua.WriteResponse(Results=await asyncio.gather(*(_write(request, w) for w in writes)))


async def call(request: Request, asked: Any) -> ua.CallResponse:
    calls = request.operations(asked.MethodsToCall, request.services.limits.commands)
    return ua.CallResponse(Results=await asyncio.gather(*(_call(request, c) for c in calls)))


async def _write(request: Request, wanted: ua.WriteValue) -> ua.StatusCode:
    what = f"wrote {wanted.Value.Value.Value!r:.100} to {_name(wanted.NodeId)}"
    try:
        node = request.services.space[wanted.NodeId]
        if wanted.AttributeId != Attribute.Value or node.write is None:
            raise StatusError(Status.BadNotWritable)
        if not request.session.operates:
            raise StatusError(Status.BadUserAccessDenied)
        # Timestamps are ignored, not refused: several common clients always send one.
        if wanted.IndexRange or not wanted.Value.StatusCode.is_good():
            raise StatusError(Status.BadWriteNotSupported)
        await node.write(request, wanted.Value.Value)
    except StatusError as error:
        return _verdict(request, what, error)
    except asyncio.CancelledError:
        _verdict(request, what, StatusError(Status.BadShutdown, "it may have run"))
        raise
    return _verdict(request, what)


async def _call(request: Request, wanted: ua.CallMethodRequest) -> ua.CallMethodResult:
    what = f"called {_name(wanted.MethodId)} on {_name(wanted.ObjectId)}"
    result, arguments = ua.CallMethodResult(), wanted.InputArguments or []
    try:
        method = _method(request.services.space, wanted)
        if not (method.for_viewers or request.session.operates):
            raise StatusError(Status.BadUserAccessDenied)
        if len(arguments) < len(method.arguments):
            raise StatusError(Status.BadArgumentsMissing)
        if len(arguments) > len(method.arguments):
            raise StatusError(Status.BadTooManyArguments)
        fits = [_fits(*pair) for pair in zip(arguments, method.arguments, strict=True)]
        if not all(fits):
            codes = (Status.Good if fit else Status.BadTypeMismatch for fit in fits)
            result.InputArgumentResults = [status(code) for code in codes]
            raise StatusError(Status.BadInvalidArgument)
        result.OutputArguments = await method.run(request, *(a.Value for a in arguments)) or []
        if not method.for_viewers:
            _verdict(request, what)
    except StatusError as error:
        result.StatusCode = _verdict(request, what, error)
    except asyncio.CancelledError:
        _verdict(request, what, StatusError(Status.BadShutdown, "it may have run"))
        raise
    return result


def _fits(argument: ua.Variant, expected: ua.VariantType) -> bool:
    no_comment = argument.Value is None and expected == ua.VariantType.LocalizedText
    return no_comment or (argument.VariantType == expected and not argument.is_array)


def _method(space: AddressSpace, wanted: ua.CallMethodRequest) -> Method:
    """The object's own method, whether the client names that one or its type's."""
    target = space[wanted.ObjectId]
    node: Node | None = space.get(wanted.MethodId)
    if node is None or node.node_class != ua.NodeClass.Method:
        raise StatusError(Status.BadMethodInvalid)
    owners = {
        reference.target
        for reference in space.references(node)
        if not reference.forward and reference.type in (Id.HasComponent, Id.Organizes)
    }
    if target.id not in owners:
        is_inherited = owners.intersection(space.lineage(target.type_definition))
        node = space.child(target, node.browse_name) if is_inherited else None
        if node is None:
            raise StatusError(Status.BadMethodInvalid)
    if node.method is None:
        raise StatusError(Status.BadNotExecutable)
    return node.method


def _name(node_id: ua.NodeId) -> str:
    is_named = isinstance(node_id.Identifier, str)
    return f"{node_id.Identifier if is_named else node_id.to_string()!r:.200}"


def _verdict(request: Request, what: str, error: StatusError | None = None) -> ua.StatusCode:
    verdict = status(error.code if error else Status.Good)
    reason = f", {error}" if error and str(error) != verdict.name else ""
    _log.info("%s %s: %s%s", request.session, what, verdict.name, reason)
    return verdict
