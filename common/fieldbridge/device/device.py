"""The device that front ends and programs use."""

import asyncio
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from unicodedata import normalize

from fieldbridge.bus import Bus, Station
from fieldbridge.bus.master import CLOSED
from fieldbridge.codec import encode
from fieldbridge.config import DeviceConfig
from fieldbridge.device.reader import Reader
from fieldbridge.device.record import Record
from fieldbridge.faults import (
    Fault,
    NotWritableError,
    Outcome,
    ReadError,
    UnknownNameError,
    WriteError,
    did_you_mean,
)
from fieldbridge.profile import Point, Value
from fieldbridge.protocol.requests import Read, Write
from fieldbridge.state import Change, Reading, Status

# A write's verdict is not held up for longer than this by the read that follows it.
_READ_BACK_WAIT = 0.3


def offered_points(config: DeviceConfig) -> dict[str, Point]:
    """The profile's points, less the writes that need `unverified_controls` if that is off."""
    points = {}
    for name, point in config.profile.points.items():
        if point.stop or config.unverified_controls or not point.unverified:
            points[name] = point
        elif point.readable:
            points[name] = replace(point, writable=False)
    return points


class Device:
    """Use it only on the event loop that its site was started on."""

    loop: asyncio.AbstractEventLoop

    def __init__(self, bus: Bus, config: DeviceConfig) -> None:
        self.bus = bus
        self.config = config
        self.name = config.name
        self.profile = config.profile
        self.points = offered_points(config)
        self._station = Station(config.address, config.framing, config.profile)
        self._station.on_presence = self._on_presence
        self.counters = self._station.counters
        self._record = Record(self.name, self.points, self.profile.alarms.values())
        self._reader = Reader(bus, self._station, config, self.points, self._record)
        self._reader.need(rule.point for rule in self.profile.alarms.values())
        self._attached = False
        self._shared_registers = {
            register
            for point in self.points.values()
            if point.writable and point.bits
            for register in range(point.register, point.end)
        }
        self._shared_lock = asyncio.Lock()

    @property
    def status(self) -> Status:
        return self._record.status

    @property
    def readings(self) -> dict[str, Reading]:
        """The last reading of every point but the actions."""
        return {name: self._record.reading(name) for name in self._record.names()}

    def reading(self, name: str) -> Reading:
        point = self.point(name)
        if point.is_action:
            raise UnknownNameError(f'"{point.name}" is an action, and has no value')
        return self._record.reading(point.name)

    def point(self, name: str) -> Point:
        name = self._spelt(name)
        if point := self.points.get(name):
            return point
        if name in self.profile.points:
            raise UnknownNameError(self._locked(name))
        raise UnknownNameError(
            f'device "{self.name}" has no point "{name}"{did_you_mean(name, self.points)}'
        )

    def subscribe(self, callback: Callable[[Change], None]) -> Callable[[], None]:
        """Call back whenever something changes. Returns the function that ends that."""
        return self._record.listeners.add(callback)

    def need(self, names: Iterable[str]) -> Callable[[], None]:
        """Have these points polled until the function that this returns is called."""
        return self._reader.need(names)

    def acknowledge(self, key: str | None = None) -> None:
        """Acknowledge one alarm, or all. Those from writes end; the others stay while they hold."""
        self._record.acknowledge(key)

    async def read(self, *names: str) -> dict[str, Reading]:
        """Read these points, or all that can be read, now. A failure gives a bad reading."""
        points = [self.point(name) for name in names]
        for point in points:
            if not point.readable:
                what = "an action" if point.is_action else "write-only"
                raise UnknownNameError(f'"{point.name}" is {what}, and cannot be read')
        wanted = [point.name for point in points or self.points.values() if point.readable]
        if not self._is_running:
            self._record.went_away(CLOSED, alarm=False)
        elif wanted:
            await self._reader.ask(wanted)
        return {name: self._record.reading(name) for name in wanted}

    async def write(
        self, name: str, value: Value | None = None, *, arrived: float | None = None
    ) -> None:
        """Write a point, or run an action. Returns if it is done, and else raises `WriteError`.

        `arrived` is when somebody asked for it, by `time.monotonic`. The deadline runs from then.
        """
        arrived = time.monotonic() if arrived is None else arrived
        point = self.profile.points.get(self._spelt(name)) or self.point(name)
        if not point.writable:
            raise NotWritableError(f"{point.name} is read-only")
        if not (point.name in self.points and self.points[point.name].writable):
            raise NotWritableError(self._locked(point.name))
        data = encode(point, value)
        if point.stop or self._shared_registers.isdisjoint(range(point.register, point.end)):
            await self._send(point, data, arrived)
        else:
            async with self._shared_lock:
                if point.bits:
                    data = encode(point, value, await self._current(point, arrived))
                await self._send(point, data, arrived)
        if point.readable and self._is_running:
            await asyncio.wait([self._reader.ask([point.name])], timeout=_READ_BACK_WAIT)

    def start(self, *, poll: bool) -> None:
        """For its site."""
        self.loop = asyncio.get_running_loop()
        self._attached = True
        self.bus.attach(self._station)
        if poll:
            self._reader.start_polling()

    def stop(self) -> None:
        """For its site. Its readings go bad, and what it had waiting is not sent."""
        if self._attached:
            self._attached = False
            self._record.went_away(CLOSED, alarm=False)
            self._reader.stop()
            self.bus.detach(self._station)

    @property
    def _is_running(self) -> bool:
        return self._attached and self.bus.is_running

    async def _current(self, point: Point, arrived: float) -> bytes:
        """The register around a bit field, as it is now: a remembered one could restart a motor."""
        if obstacle := self.bus.obstacle(self._station, arrived):
            raise WriteError(Outcome.NOT_SENT, obstacle)
        try:
            return await self.bus.read(
                self._station, Read(point.table, point.register, point.count)
            )
        except ReadError as error:
            raise WriteError(Outcome.NOT_SENT, error.fault) from error

    async def _send(self, point: Point, data: bytes, arrived: float) -> None:
        if not self._attached:
            raise WriteError(Outcome.NOT_SENT, CLOSED)
        request = Write.to_point(self.profile, point, data)
        timeout = max(point.reply_time, self.bus.config.timeout)
        try:
            await self.bus.write(
                self._station, request, timeout=timeout, arrived=arrived, stop=point.stop
            )
        except WriteError as error:
            if error.outcome is not Outcome.NOT_SENT:
                doubt = error.outcome is Outcome.UNCONFIRMED
                self._wrote(point, request, error.fault, in_doubt=doubt)
            raise
        except asyncio.CancelledError:
            self._wrote(point, request, CLOSED, in_doubt=True)
            raise
        self._wrote(point, request, None, in_doubt=False)

    def _wrote(self, point: Point, request: Write, fault: Fault | None, *, in_doubt: bool) -> None:
        if self._is_running:
            self._record.wrote(point, request, fault, in_doubt=in_doubt)
            if in_doubt and point.readable:
                self._reader.ask([point.name])

    def _spelt(self, name: str) -> str:
        """A point's name as its profile spells it."""
        if name in self.profile.points:
            return name
        folded = normalize("NFC", name).lower()
        return next((each for each in self.profile.points if each.lower() == folded), name)

    def _locked(self, name: str) -> str:
        return (
            f"{name} can move a machine and is not fully documented; "
            f'to write it, set unverified_controls for device "{self.name}"'
        )

    def _on_presence(self, away: Fault | None) -> None:
        if away:
            self._record.went_away(away, alarm=away is not CLOSED)
        self._reader.on_presence(away)
