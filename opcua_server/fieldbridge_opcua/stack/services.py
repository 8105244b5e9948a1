"""The listening server: it routes each request, and no request waits for another."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Container, Coroutine
from contextlib import suppress
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

from fieldbridge_opcua.errors import ServerError
from fieldbridge_opcua.stack import attributes, commands, history, login, monitoring, view
from fieldbridge_opcua.stack.channel import Channel
from fieldbridge_opcua.stack.decoding import decoding
from fieldbridge_opcua.stack.events import Events
from fieldbridge_opcua.stack.limits import Limits
from fieldbridge_opcua.stack.security import Security
from fieldbridge_opcua.stack.sessions import Request, Session
from fieldbridge_opcua.stack.slices import SLICES, serve_sliced
from fieldbridge_opcua.stack.space import AddressSpace
from fieldbridge_opcua.stack.subscriptions import Subscription
from fieldbridge_opcua.stack.values import Status, StatusError

_log = logging.getLogger(__name__)

# A handler returns its response, or a coroutine for it, or None if it will respond later.
_HANDLERS: dict[str, Callable[[Request, Any], Any]] = {
    "GetEndpoints": login.get_endpoints,
    "FindServers": login.find_servers,
    "CreateSession": login.create_session,
    "ActivateSession": login.activate_session,
    "CloseSession": login.close_session,
    "Cancel": login.cancel,
    "Browse": view.browse,
    "BrowseNext": view.browse_next,
    "TranslateBrowsePathsToNodeIds": view.translate,
    "RegisterNodes": view.register,
    "UnregisterNodes": view.unregister,
    "Read": attributes.read,
    "Write": commands.write,
    "Call": commands.call,
    "HistoryRead": history.read,
    "CreateSubscription": monitoring.create_subscription,
    "ModifySubscription": monitoring.modify_subscription,
    "SetPublishingMode": monitoring.set_publishing_mode,
    "DeleteSubscriptions": monitoring.delete_subscriptions,
    "TransferSubscriptions": monitoring.transfer_subscriptions,
    "Publish": monitoring.publish,
    "Republish": monitoring.republish,
    "CreateMonitoredItems": monitoring.create_items,
    "ModifyMonitoredItems": monitoring.modify_items,
    "SetMonitoringMode": monitoring.set_monitoring_mode,
    "SetTriggering": monitoring.set_triggering,
    "DeleteMonitoredItems": monitoring.delete_items,
}
_NAMES = {
    ua.NodeId(getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary")): name
    for name in _HANDLERS
}
_WITHOUT_SESSION = ("GetEndpoints", "FindServers", "CreateSession")


class Services:
    def __init__(
        self,
        space: AddressSpace,
        events: Events,
        archive: history.Archive | None,
        security: Security,
        limits: Limits,
    ) -> None:
        self.space = space
        self.events = events
        self.archive = archive
        self.security = security
        self.limits = limits
        self.channels: dict[Channel, None] = {}
        self.sessions: dict[ua.NodeId, Session] = {}
        self.subscriptions: dict[int, Subscription] = {}
        self.counts: Counter[str] = Counter()
        self.slicing = asyncio.Lock()
        """Long requests take turns, so the loop does one slice between polls however many wait."""
        self._tasks: dict[asyncio.Task[None], Channel | None] = {}
        self._listeners: list[asyncio.Server] = []
        self._closing = False

    async def listen(self, host: str, port: int) -> int:
        """Returns the port, which the system chooses if it is 0."""
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(lambda: Channel(self), host, port)
        self._listeners.append(listener)
        self._spawn(self._keep_house())
        return int(listener.sockets[0].getsockname()[1])

    async def close(self) -> None:
        self._closing = True
        for listener in self._listeners:
            await _stop_accepting(listener)
        for task in self._tasks:
            task.cancel()
        for channel in self.channels:
            channel.close()
        for session in list(self.sessions.values()):
            self.end_session(session)
        for subscription in list(self.subscriptions.values()):
            subscription.delete()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for listener in self._listeners:
            await listener.wait_closed()

    def connected(self, channel: Channel) -> None:
        others = [each for each in self.channels if not each.is_closed]
        self.channels[channel] = None
        if self._closing:
            channel.close()
        elif len(others) >= self.limits.connections:
            # Part 4, 5.6.2: the oldest without a session goes, so idle sockets shut nobody out.
            in_use = {each.channel for each in self.sessions.values() if each.identity}
            idle = [each for each in others if each not in in_use] or [channel]
            oldest = min(idle, key=lambda each: each.address != channel.address)
            oldest.close(Status.BadMaxConnectionsReached, "too many connections")
            if len(self.channels) > 2 * self.limits.connections:
                oldest.close()

    def disconnected(self, channel: Channel) -> None:
        del self.channels[channel]
        for task, owner in self._tasks.items():
            if owner is channel:
                task.cancel()
        for session in [each for each in self.sessions.values() if each.channel is channel]:
            session.publisher.refuse_requests(Status.BadSecureChannelClosed)
            if session.identity is None:
                self.end_session(session)

    def serve(self, channel: Channel, request_id: int, body: Buffer) -> None:
        whole = body.copy()
        name = _NAMES.get(nodeid_from_binary(body))
        header = struct_from_binary(ua.RequestHeader, body)
        request = Request(self, channel, request_id, header, len(whole), channel.arrival)
        try:
            if name is None:
                raise StatusError(Status.BadServiceUnsupported)
            if name not in _WITHOUT_SESSION:
                request.session = self._session(request, name)
            if name in SLICES:
                response = serve_sliced(request, name, _HANDLERS[name], body)
            else:
                response = _HANDLERS[name](request, _parameters(name, whole))
            if asyncio.iscoroutine(response):
                # A write outlives its connection, so that its verdict is still logged.
                owner = None if name in ("Write", "Call") else channel
                task = self._spawn(self._finish(request, response), owner)
                task.add_done_callback(lambda _: response.close())  # if cancelled before it began
            elif response is not None:
                request.respond(response)
        except Exception as error:
            self._fail(request, error)

    def end_session(self, session: Session, keep_subscriptions: bool = False) -> None:
        del self.sessions[session.token]
        session.publisher.refuse_requests(Status.BadSessionClosed)
        for subscription in list(session.publisher.subscriptions.values()):
            if keep_subscriptions:
                subscription.move(None)
            else:
                subscription.delete()

    def _session(self, request: Request, service: str) -> Session:
        session = self.sessions.get(request.header.AuthenticationToken)
        if session is None:
            raise StatusError(Status.BadSessionIdInvalid)
        if service != "ActivateSession":
            if session.channel is not request.channel:
                raise StatusError(Status.BadSecureChannelIdInvalid)
            if session.identity is None and service != "CloseSession":
                raise StatusError(Status.BadSessionNotActivated)
        session.last_used = time.monotonic()
        return session

    def _spawn(
        self, work: Coroutine[Any, Any, None], owner: Channel | None = None
    ) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks[task] = owner
        task.add_done_callback(self._tasks.pop)
        return task

    async def _finish(self, request: Request, work: Coroutine[Any, Any, Any]) -> None:
        try:
            if (response := await work) is not None:
                request.respond(response)
        except Exception as error:
            self._fail(request, error)

    def _fail(self, request: Request, error: Exception) -> None:
        self.counts["RejectedRequestsCount"] += 1
        if isinstance(error, StatusError):
            request.fail(error.code)
        else:
            _log.error("A request from %s failed", request.channel.address, exc_info=error)
            request.fail(Status.BadInternalError)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            moment = time.monotonic()
            for session in list(self.sessions.values()):
                if moment > session.last_used + session.timeout:
                    self.counts["SessionTimeoutCount"] += 1
                    self.end_session(session)
                elif session.identity is not None:
                    session.channel.last_in_session = moment
            for channel in self.channels:
                channel.expire(moment)
            await self._end_revoked_sessions()

    async def _end_revoked_sessions(self) -> None:
        known = [
            (session, user, session.channel.certificate)
            for session in self.sessions.values()
            if (user := session.identity and session.identity.user) or session.channel.certificate
        ]
        if not known:
            return
        access = self.security.access
        withdrawn = await asyncio.to_thread(
            lambda: (
                _missing([user for _, user, _ in known], access.users.list),
                _missing([certificate for *_, certificate in known], access.certificates.accepted),
            )
        )
        for (session, *_), *revoked in zip(known, *withdrawn, strict=True):
            if any(revoked) and session.token in self.sessions:
                _log.info("Ended the session of %s: its user or certificate changed", session)
                self.end_session(session)
                session.channel.close(Status.BadSecurityChecksFailed, "access was withdrawn")


def _missing(held: list[Any], load: Callable[[], Container[Any]]) -> list[bool]:
    """Which of these users or certificates are no longer in their store."""
    try:
        present = load()
    except ServerError:
        present = held  # reported at the next login; a damaged file takes nobody's session away
    return [each is not None and each not in present for each in held]


async def _stop_accepting(listener: asyncio.Server) -> None:
    """A connection that asyncio has half accepted when its server closes is left open."""
    with suppress(NotImplementedError):  # Windows accepts in another way
        for each in listener.sockets:
            asyncio.get_running_loop().remove_reader(each.fileno())
    for _ in range(3):  # turns of the loop from accept() to connection_made()
        await asyncio.sleep(0)
    listener.close()


def _parameters(service: str, body: Buffer) -> Any:
    with decoding():
        message = struct_from_binary(getattr(ua, f"{service}Request"), body)
    return message.DeleteSubscriptions if service == "CloseSession" else message.Parameters
