"""The whole address space of a site, as the server serves it and `export` writes it."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime

from asyncua import ua

from fieldbridge.device import Device
from fieldbridge.profile import Point, Profile
from fieldbridge_opcua.errors import ServerError
from fieldbridge_opcua.history.recorder import Recorder
from fieldbridge_opcua.model import di
from fieldbridge_opcua.model.alarms import add_alarm_type
from fieldbridge_opcua.model.buses import BUSES, BusNodes, add_bus_folder
from fieldbridge_opcua.model.device import DeviceNodes, Outlets
from fieldbridge_opcua.model.types import DeviceTypes
from fieldbridge_opcua.stack.events import SERVER, Events
from fieldbridge_opcua.stack.nodes import (
    Blueprint,
    CollisionError,
    Id,
    Instance,
    Node,
    describe,
    describe_variable,
)
from fieldbridge_opcua.stack.space import AddressSpace
from fieldbridge_opcua.stack.values import Gauge, now, string

URI = "urn:fieldbridge:devices"
VERSION = "1.0.0"
PUBLISHED = datetime(2026, 12, 21, tzinfo=UTC)
NAMESPACES = [di.URI, URI]
REPEAT_SECONDS = 3600.0


class SiteNodes:
    def __init__(self, history: bool) -> None:
        self.space = AddressSpace()
        self.outlets = Outlets(self.space, Events())
        self._types = DeviceTypes(self.space, history)
        self._devices: dict[str, DeviceNodes] = {}
        self._buses: dict[str, BusNodes] = {}
        self._bus_of: dict[str, str] = {}
        self._members: dict[str, dict[str, bool]] = defaultdict(dict)
        """For each bus, its devices and whether they are attached."""
        di.add_di(self.space)
        add_alarm_type(self.space)
        add_bus_folder(self.space)
        self._add_metadata()
        self._add_history_state()

    def declare(
        self, name: str, bus: str, profile: Profile, points: Mapping[str, Point]
    ) -> Blueprint:
        """Make a device's nodes, and its bus's, unless they exist."""
        if not name or name.startswith("/"):
            raise ServerError(f'"{name}": an OPC UA name cannot be empty or start with "/"')
        try:
            blueprint = self._types.blueprint(profile, points)
            nodes = self._devices.get(name) or DeviceNodes(name, blueprint, self.outlets)
            self.space.check(name, blueprint)
            if bus not in self._buses:
                self._add_bus(bus)
        except CollisionError as error:
            raise ServerError(
                f'device "{name}": two nodes would be "{error}"; rename one'
            ) from None
        self._devices[name] = nodes
        self.space.mount(nodes)
        self.space.link(di.DEVICE_SET, Id.HasComponent, nodes.id)
        self.space.link(SERVER, Id.HasNotifier, nodes.id)
        if self._bus_of.get(name, bus) != bus:
            self._leave_bus(name)
        self._bus_of[name] = bus
        self._members[bus][name] = True
        return blueprint

    async def attach(self, device: Device, name: str) -> None:
        blueprint = self.declare(name, device.bus.name, device.profile, device.points)
        self._buses[device.bus.name].bus = device.bus
        await self._devices[name].bind(device, blueprint)

    def detach(self, name: str) -> None:
        if name in self._devices:
            self._devices[name].unbind()
            bus = self._bus_of[name]
            self._members[bus][name] = False
            if not any(self._members[bus].values()):
                self._buses[bus].bus = None

    def remove(self, name: str) -> None:
        if name in self._devices:
            self.detach(name)
            self._devices.pop(name).dissolve()
            self._leave_bus(name)

    def start_recording(self, recorder: Recorder) -> None:
        self.outlets.recorder = recorder
        for nodes in self._devices.values():
            nodes.record_steady(now())
        for event in self.outlets.events.retained(SERVER):
            recorder.record_event(event)

    async def repeat_steady_values(self) -> None:
        """History holds changes, and drops the old. A value that never changes must not vanish."""
        while True:
            since = now()
            await asyncio.sleep(REPEAT_SECONDS)
            for nodes in list(self._devices.values()):
                nodes.record_steady(since)
                await asyncio.sleep(0)

    def detach_all(self) -> None:
        for name in self._devices:
            self.detach(name)

    def _add_bus(self, name: str) -> None:
        nodes = BusNodes(name)
        self.space.check(nodes.name, nodes.blueprint)
        self.space.mount(nodes)
        self.space.link(BUSES, Id.Organizes, nodes.id)
        self._buses[name] = nodes

    def _leave_bus(self, device: str) -> None:
        bus = self._bus_of.pop(device)
        del self._members[bus][device]
        if not self._members[bus]:
            del self._members[bus]
            nodes = self._buses.pop(bus)
            nodes.bus = None
            self.space.unmount(nodes)

    def _add_metadata(self) -> None:
        blueprint = Blueprint(describe(ua.NodeClass.Object, URI), Id.NamespaceMetadataType)
        for each in di.namespace_metadata(URI, VERSION, PUBLISHED, False, ua.IdType.String):
            blueprint.add_property("", each)
        metadata = Instance("/Namespace", blueprint)
        self.space.mount(metadata)
        self.space.link(ua.NodeId(Id.Server_Namespaces), Id.HasComponent, metadata.id)

    def _add_history_state(self) -> None:
        state = _HistoryFault(self.outlets)
        self.space.mount(state)
        self.space.link(ua.NodeId(Id.Server_VendorServerInfo), Id.HasComponent, state.id)


class _HistoryFault(Instance):
    def __init__(self, outlets: Outlets) -> None:
        purpose = "Why history is not being recorded; empty while all is well"
        root = describe_variable("HistoryFault", Id.String, purpose)
        super().__init__("/HistoryFault", Blueprint(root, Id.BaseDataVariableType))
        self._cell = Gauge(lambda: string(outlets.recorder.problem if outlets.recorder else ""))

    def node(self, suffix: str) -> Node:
        node = super().node(suffix)
        node.cell = self._cell
        return node
