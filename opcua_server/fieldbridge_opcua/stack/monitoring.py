"""The Subscription and MonitoredItem services (Part 4, 5.13 and 5.14), and their methods."""

from typing import Any

from asyncua import ua

from fieldbridge_opcua.stack.attributes import cell_of, checked_timestamps
from fieldbridge_opcua.stack.events import server_event
from fieldbridge_opcua.stack.filters import FilterError
from fieldbridge_opcua.stack.items import EventItem, Item, Mode, ValueItem
from fieldbridge_opcua.stack.nodes import READ, Attribute, Id, Type
from fieldbridge_opcua.stack.sessions import Request
from fieldbridge_opcua.stack.subscriptions import Subscription
from fieldbridge_opcua.stack.values import Status, StatusError, status


def create_subscription(request: Request, asked: Any) -> ua.CreateSubscriptionResponse:
    services = request.services
    _check_room(request)
    if len(services.subscriptions) >= services.limits.subscriptions:
        raise StatusError(Status.BadTooManySubscriptions)
    made = Subscription(request, asked)
    services.counts["CumulatedSubscriptionCount"] += 1
    result = ua.CreateSubscriptionResult(made.id, *_revised(made))
    return ua.CreateSubscriptionResponse(Parameters=result)


def modify_subscription(request: Request, asked: Any) -> ua.ModifySubscriptionResponse:
    subscription = _subscription(request, asked.SubscriptionId)
    subscription.configure(asked)
    result = ua.ModifySubscriptionResult(*_revised(subscription))
    return ua.ModifySubscriptionResponse(Parameters=result)


def set_publishing_mode(request: Request, asked: Any) -> ua.SetPublishingModeResponse:
    def one(number: int) -> None:
        _subscription(request, number).enabled = asked.PublishingEnabled

    results = request.statuses(asked.SubscriptionIds, one)
    return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))


def delete_subscriptions(request: Request, asked: Any) -> ua.DeleteSubscriptionsResponse:
    results = request.statuses(asked.SubscriptionIds, lambda n: _subscription(request, n).delete())
    return ua.DeleteSubscriptionsResponse(Results=results)


def transfer_subscriptions(request: Request, asked: Any) -> ua.TransferSubscriptionsResponse:
    session, certificate = request.session, request.channel.certificate

    def one(number: int) -> ua.TransferResult:
        subscription = request.services.subscriptions.get(number)
        if subscription is None:
            raise StatusError(Status.BadSubscriptionIdInvalid)
        if subscription.publisher is not session.publisher:
            # Anonymous clients are told apart by their certificates alone.
            is_known = certificate or (session.identity and session.identity.user)
            same = (session.identity, certificate) == (subscription.owner, subscription.certificate)
            if not (is_known and same):
                raise StatusError(Status.BadUserAccessDenied)
            _check_room(request)
            subscription.move(session.publisher, Status.GoodSubscriptionTransferred)
        subscription.touch()
        if asked.SendInitialValues:
            subscription.resend()
        return ua.TransferResult(status(), list(subscription.unacknowledged))

    results = request.each(asked.SubscriptionIds, one, ua.TransferResult)
    return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))


def publish(request: Request, asked: Any) -> None:
    def acknowledge(seen: ua.SubscriptionAcknowledgement) -> None:
        subscription = _subscription(request, seen.SubscriptionId)
        if subscription.unacknowledged.pop(seen.SequenceNumber, None) is None:
            raise StatusError(Status.BadSequenceNumberUnknown)

    seen = asked.SubscriptionAcknowledgements
    request.session.publisher.offer(request, request.statuses(seen, acknowledge) if seen else [])


def republish(request: Request, asked: Any) -> ua.RepublishResponse:
    subscription = _subscription(request, asked.SubscriptionId)
    message = subscription.unacknowledged.get(asked.RetransmitSequenceNumber)
    if message is None:
        raise StatusError(Status.BadMessageNotAvailable)
    return ua.RepublishResponse(NotificationMessage=message)


def create_items(request: Request, asked: Any) -> ua.CreateMonitoredItemsResponse:
    services, session = request.services, request.session
    subscription = _subscription(request, asked.SubscriptionId)
    timestamps = checked_timestamps(asked.TimestampsToReturn)
    everyone, own = (
        sum(len(each.items) for each in group.values())
        for group in (services.subscriptions, session.publisher.subscriptions)
    )
    room = min(services.limits.items - everyone, services.limits.items_per_session - own)
    most = len(subscription.items) + room

    def one(wanted: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
        if len(subscription.items) >= most:
            raise StatusError(Status.BadTooManyMonitoredItems)
        target = wanted.ItemToMonitor
        node = services.space[target.NodeId]
        cell = cell_of(node, target, session)
        item: Item
        if target.AttributeId != Attribute.EventNotifier:
            item = ValueItem(subscription, cell, target)
        elif node.has_bit(Attribute.EventNotifier, READ):
            item = EventItem(subscription, node)
        else:
            raise StatusError(Status.BadNotReadable)
        try:
            outcome = item.configure(wanted.RequestedParameters, timestamps)
        except FilterError as error:
            return ua.MonitoredItemCreateResult(status(error.code), FilterResult=error.result)
        number = next(subscription.item_ids)
        subscription.items[number] = item
        item.set_mode(wanted.MonitoringMode)
        return ua.MonitoredItemCreateResult(
            status(), number, item.interval * 1000, item.size, outcome
        )

    results = request.each(asked.ItemsToCreate, one, ua.MonitoredItemCreateResult)
    return ua.CreateMonitoredItemsResponse(Results=results)


def modify_items(request: Request, asked: Any) -> ua.ModifyMonitoredItemsResponse:
    subscription = _subscription(request, asked.SubscriptionId)
    timestamps = checked_timestamps(asked.TimestampsToReturn)

    def one(wanted: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
        item = _item(subscription, wanted.MonitoredItemId)
        outcome = item.configure(wanted.RequestedParameters, timestamps)
        return ua.MonitoredItemModifyResult(status(), item.interval * 1000, item.size, outcome)

    results = request.each(asked.ItemsToModify, one, ua.MonitoredItemModifyResult)
    return ua.ModifyMonitoredItemsResponse(Results=results)


def set_monitoring_mode(request: Request, asked: Any) -> ua.SetMonitoringModeResponse:
    subscription = _subscription(request, asked.SubscriptionId)
    results = request.statuses(
        asked.MonitoredItemIds, lambda n: _item(subscription, n).set_mode(asked.MonitoringMode)
    )
    return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))


def set_triggering(request: Request, asked: Any) -> ua.SetTriggeringResponse:
    subscription = _subscription(request, asked.SubscriptionId)
    trigger = _item(subscription, asked.TriggeringItemId)
    request.operations([*(asked.LinksToAdd or ()), *(asked.LinksToRemove or ())])
    links = set(trigger.links)

    def remove(number: int) -> None:
        if number not in links:
            raise StatusError(Status.BadMonitoredItemIdInvalid)
        links.remove(number)

    def add(number: int) -> None:
        _item(subscription, number)
        links.add(number)

    result = ua.SetTriggeringResult()
    if asked.LinksToRemove:
        result.RemoveResults = request.statuses(asked.LinksToRemove, remove)
    if asked.LinksToAdd:
        result.AddResults = request.statuses(asked.LinksToAdd, add)
    trigger.links = frozenset(links)
    return ua.SetTriggeringResponse(Parameters=result)


def delete_items(request: Request, asked: Any) -> ua.DeleteMonitoredItemsResponse:
    subscription = _subscription(request, asked.SubscriptionId)

    def one(number: int) -> None:
        _item(subscription, number).set_mode(Mode.Disabled)
        del subscription.items[number]

    return ua.DeleteMonitoredItemsResponse(Results=request.statuses(asked.MonitoredItemIds, one))


async def refresh_conditions(request: Request, number: int, item: int | None = None) -> None:
    subscription = _subscription(request, number)
    start = server_event(Id.RefreshStartEventType, "The retained alarms follow")
    end = server_event(Id.RefreshEndEventType, "These were the retained alarms")
    for each in subscription.items.values() if item is None else [_item(subscription, item)]:
        if isinstance(each, EventItem):
            each.refresh(start, end)


async def list_items(request: Request, number: int) -> list[ua.Variant]:
    items = _subscription(request, number).items
    handles = [item.handle for item in items.values()]
    return [ua.Variant(list(items), Type.UInt32), ua.Variant(handles, Type.UInt32)]


async def resend_data(request: Request, number: int) -> None:
    _subscription(request, number).resend()


def _subscription(request: Request, number: int) -> Subscription:
    subscription = request.session.publisher.subscriptions.get(number)
    if subscription is None:
        raise StatusError(Status.BadSubscriptionIdInvalid)
    subscription.touch()
    return subscription


def _item(subscription: Subscription, number: int) -> Item:
    if number not in subscription.items:
        raise StatusError(Status.BadMonitoredItemIdInvalid)
    return subscription.items[number]


def _check_room(request: Request) -> None:
    limit = request.services.limits.subscriptions_per_session
    if len(request.session.publisher.subscriptions) >= limit:
        raise StatusError(Status.BadTooManySubscriptions)


def _revised(subscription: Subscription) -> tuple[float, int, int]:
    return subscription.interval * 1000, subscription.lifetime, subscription.keep_alive
