"""Fills in the standard Server object: status, capabilities, diagnostics and methods."""

from collections.abc import Callable
from dataclasses import fields
from datetime import datetime
from functools import partial
from typing import Any

from asyncua import ua

from fieldbridge import __version__
from fieldbridge_opcua.stack import monitoring
from fieldbridge_opcua.stack.nodes import HISTORY, READ, Attribute, Id, Method, Type
from fieldbridge_opcua.stack.security import PRODUCT_URI
from fieldbridge_opcua.stack.services import Services
from fieldbridge_opcua.stack.values import NULL, Gauge, Status, now, sample

_BUILD = ua.BuildInfo(
    PRODUCT_URI, "Fieldbridge", "Fieldbridge", __version__, __version__, ua.get_win_epoch()
)
_METHODS: dict[int, tuple[Any, int]] = {
    Id.ConditionType_ConditionRefresh: (monitoring.refresh_conditions, 1),
    Id.ConditionType_ConditionRefresh2: (monitoring.refresh_conditions, 2),
    Id.Server_GetMonitoredItems: (monitoring.list_items, 1),
    Id.Server_ResendData: (monitoring.resend_data, 1),
}
_PER_SESSION_DIAGNOSTICS = (
    "SubscriptionDiagnosticsArray",
    "SessionsDiagnosticsSummary_SessionDiagnosticsArray",
    "SessionsDiagnosticsSummary_SessionSecurityDiagnosticsArray",
)


def fill_server_object(services: Services, namespaces: list[str]) -> None:
    """`namespaces` are those from index 2 on."""
    space = services.space

    def node(name: str) -> Any:
        return space[ua.NodeId(getattr(Id, name))]

    def encode(name: str, value: Any) -> ua.Variant:
        lineage = space.lineage(node(name).attributes[Attribute.DataType].Value)
        built_in = next(each.Identifier for each in lineage if each.Identifier <= Id.Enumeration)
        return ua.Variant(value, Type.Int32 if built_in == Id.Enumeration else Type(built_in))

    def follow(name: str, measure: Callable[[], Any]) -> None:
        """A structure and its fields, which are variables too."""
        kind, current = encode(name, measure()).VariantType, measure()
        node(name).cell = Gauge(lambda: ua.Variant(measure(), kind))
        for part in fields(current) if kind == Type.ExtensionObject else ():
            follow(f"{name}_{part.name}", partial(lambda key: getattr(measure(), key), part.name))

    for name, value in _constants(services, namespaces).items():
        node(name).attributes[Attribute.Value] = encode(name, value)
    follow("Server_ServerStatus", partial(_status, now()))
    follow("Server_ServerDiagnostics_ServerDiagnosticsSummary", partial(_summary, services))
    for name in _PER_SESSION_DIAGNOSTICS:
        not_kept = Gauge(lambda: sample(NULL, Status.BadNotReadable))
        node(f"Server_ServerDiagnostics_{name}").cell = not_kept
    for number, (run, count) in _METHODS.items():
        space[ua.NodeId(number)].method = Method(run, (Type.UInt32,) * count, for_viewers=True)
    events = READ | (HISTORY if services.archive else 0)
    node("Server").attributes[Attribute.EventNotifier] = ua.Variant(events, Type.Byte)


def _status(started: datetime) -> ua.ServerStatusDataType:
    return ua.ServerStatusDataType(started, now(), ua.ServerState.Running, _BUILD)


def _summary(services: Services) -> ua.ServerDiagnosticsSummaryDataType:
    return ua.ServerDiagnosticsSummaryDataType(
        CurrentSessionCount=len(services.sessions),
        CurrentSubscriptionCount=len(services.subscriptions),
        PublishingIntervalCount=len({each.interval for each in services.subscriptions.values()}),
        **{name: count % 2**32 for name, count in services.counts.items()},
    )


def _constants(services: Services, namespaces: list[str]) -> dict[str, Any]:
    limits, uri = services.limits, services.security.credentials.uri
    groups: dict[str, dict[str, Any]] = {
        "Server": {
            "ServerArray": [uri],
            "NamespaceArray": ["http://opcfoundation.org/UA/", uri, *namespaces],
            "ServiceLevel": 255,
            "Auditing": False,
            "ServerDiagnostics_EnabledFlag": False,
            "ServerRedundancy_RedundancySupport": ua.RedundancySupport.None_,
        },
        "Server_ServerCapabilities": {
            "ServerProfileArray": [],
            "LocaleIdArray": ["en"],
            "SoftwareCertificates": [],
            "MinSupportedSampleRate": 0.0,
            "MaxBrowseContinuationPoints": limits.continuation_points,
            "MaxHistoryContinuationPoints": limits.continuation_points,
            "MaxQueryContinuationPoints": 0,
            "MaxSessions": limits.sessions,
            "MaxSubscriptions": limits.subscriptions,
            "MaxSubscriptionsPerSession": limits.subscriptions_per_session,
            "MaxMonitoredItems": limits.items,
            "MaxMonitoredItemsQueueSize": limits.queued_values,
        },
        "Server_ServerCapabilities_OperationLimits": {
            "MaxNodesPerRead": limits.operations,
            "MaxNodesPerBrowse": limits.operations,
            "MaxNodesPerRegisterNodes": limits.operations,
            "MaxNodesPerTranslateBrowsePathsToNodeIds": limits.operations,
            "MaxMonitoredItemsPerCall": limits.operations,
            "MaxNodesPerWrite": limits.commands,
            "MaxNodesPerMethodCall": limits.commands,
            "MaxNodesPerHistoryReadData": limits.commands,
            "MaxNodesPerHistoryReadEvents": limits.commands,
        },
        "HistoryServerCapabilities": {
            "AccessHistoryDataCapability": services.archive is not None,
            "AccessHistoryEventsCapability": services.archive is not None,
            "MaxReturnDataValues": limits.history_values,
            "MaxReturnEventValues": limits.history_values,
            "ServerTimestampSupported": True,
            "InsertAnnotationCapability": False,
            "DeleteRawCapability": False,
            "DeleteAtTimeCapability": False,
            "DeleteEventCapability": False,
        }
        | {
            f"{change}{what}Capability": False
            for change in ("Insert", "Replace", "Update")
            for what in ("Data", "Event")
        },
    }
    return {f"{group}_{name}": v for group, values in groups.items() for name, v in values.items()}
