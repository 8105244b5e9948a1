"""The View services (Part 4, 5.9)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from asyncua import ua

from fieldbridge_opcua.stack.nodes import Attribute, Node, Reference
from fieldbridge_opcua.stack.sessions import Request
from fieldbridge_opcua.stack.space import AddressSpace
from fieldbridge_opcua.stack.values import Status, StatusError

_Mask = ua.BrowseResultMask
_WHOLE_PATH = 0xFFFFFFFF
_LONGEST_PATH = 100


@dataclass(frozen=True, slots=True)
class _Browse:
    references: list[Reference]
    page: int
    fields: int
    start: int = 0


def browse(request: Request, asked: Any) -> ua.BrowseResponse:
    space, limit = request.services.space, request.services.limits.references
    if not asked.View.ViewId.is_null():
        raise StatusError(Status.BadViewIdUnknown)
    page = min(asked.RequestedMaxReferencesPerNode or limit, limit)

    def one(wanted: ua.BrowseDescription) -> ua.BrowseResult:
        node = space[wanted.NodeId]
        if wanted.BrowseDirection == ua.BrowseDirection.Invalid:
            raise StatusError(Status.BadBrowseDirectionInvalid)
        matches = _matcher(space, wanted.ReferenceTypeId, wanted.IncludeSubtypes)
        both = wanted.BrowseDirection == ua.BrowseDirection.Both
        forward = wanted.BrowseDirection == ua.BrowseDirection.Forward
        classes = wanted.NodeClassMask
        found = [
            reference
            for reference in space.references(node)
            if (both or reference.forward == forward)
            and matches(reference.type)
            and (not classes or space[reference.target].node_class & classes)
        ]
        return _page(request, _Browse(found, page, wanted.ResultMask))

    return ua.BrowseResponse(Results=request.each(asked.NodesToBrowse, one, ua.BrowseResult))


def browse_next(request: Request, asked: Any) -> ua.BrowseNextResponse:
    def one(point: bytes) -> ua.BrowseResult:
        rest = request.session.browses.take(point)
        return ua.BrowseResult() if asked.ReleaseContinuationPoints else _page(request, rest)

    results = request.each(asked.ContinuationPoints, one, ua.BrowseResult)
    return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results))


def translate(request: Request, asked: Any) -> ua.TranslateBrowsePathsToNodeIdsResponse:
    space = request.services.space

    def one(path: ua.BrowsePath) -> ua.BrowsePathResult:
        nodes = [space[path.StartingNode]]
        steps = path.RelativePath.Elements
        if not steps:
            raise StatusError(Status.BadNothingToDo)
        if len(steps) > _LONGEST_PATH:
            raise StatusError(Status.BadQueryTooComplex)
        if not all(step.TargetName.Name for step in steps):
            raise StatusError(Status.BadBrowseNameInvalid)
        for step in steps:
            nodes = _follow(space, nodes, step)
        if not nodes:
            raise StatusError(Status.BadNoMatch)
        return ua.BrowsePathResult(Targets=[ua.BrowsePathTarget(n.id, _WHOLE_PATH) for n in nodes])

    results = request.each(asked.BrowsePaths, one, ua.BrowsePathResult)
    return ua.TranslateBrowsePathsToNodeIdsResponse(Results=results)


def register(request: Request, asked: Any) -> ua.RegisterNodesResponse:
    same = list(request.operations(asked.NodesToRegister))
    return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(same))


def unregister(request: Request, asked: Any) -> ua.UnregisterNodesResponse:
    request.operations(asked.NodesToUnregister)
    return ua.UnregisterNodesResponse()


def _matcher(space: AddressSpace, wanted: ua.NodeId, subtypes: bool) -> Callable[[int], bool]:
    if wanted.is_null():
        return lambda _: True
    node = space.get(wanted)
    if node is None or node.node_class != ua.NodeClass.ReferenceType:
        raise StatusError(Status.BadReferenceTypeIdInvalid)
    if not subtypes:
        return lambda kind: bool(kind == wanted.Identifier)
    return lambda kind: wanted.Identifier in _reference_lineage(kind)


@cache
def _reference_lineage(kind: int) -> frozenset[int]:
    """All our references are of standard types, which never change."""
    return frozenset(each.Identifier for each in AddressSpace().lineage(ua.NodeId(kind)))


def _follow(space: AddressSpace, nodes: list[Node], step: ua.RelativePathElement) -> list[Node]:
    try:
        matches = _matcher(space, step.ReferenceTypeId, step.IncludeSubtypes)
    except StatusError:
        return []
    targets = dict.fromkeys(
        reference.target
        for node in nodes
        for reference in space.references(node)
        if reference.forward != step.IsInverse and matches(reference.type)
    )
    return [node for target in targets if (node := space[target]).browse_name == step.TargetName]


def _page(request: Request, rest: _Browse) -> ua.BrowseResult:
    result, end = ua.BrowseResult(), rest.start + rest.page
    if end < len(rest.references):
        later = _Browse(rest.references, rest.page, rest.fields, end)
        result.ContinuationPoint = request.session.browses.keep(later, request)
    for reference in rest.references[rest.start : end]:
        if target := request.services.space.get(reference.target):  # it may have gone since
            result.References.append(_describe(reference, target, rest.fields))
    return result


def _describe(reference: Reference, target: Node, fields: int) -> ua.ReferenceDescription:
    described = ua.ReferenceDescription(NodeId=target.id, IsForward=False)
    if fields & _Mask.ReferenceTypeId:
        described.ReferenceTypeId = ua.NodeId(reference.type)
    if fields & _Mask.IsForward:
        described.IsForward = reference.forward
    if fields & _Mask.NodeClass:
        described.NodeClass = ua.NodeClass(target.node_class)
    if fields & _Mask.BrowseName:
        described.BrowseName = target.browse_name
    if fields & _Mask.DisplayName:
        described.DisplayName = target.attributes[Attribute.DisplayName].Value
    if fields & _Mask.TypeDefinition and target.type_definition is not None:
        described.TypeDefinition = target.type_definition
    return described
