"""Searching a line for devices, at the bus's own settings."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass

from fieldbridge.bus import Bus
from fieldbridge.commissioning.fingerprints import GARBLED_TOO_OFTEN, recognise
from fieldbridge.commissioning.probe import ANY_READ, Probe, first_read, is_reply, is_silence
from fieldbridge.config import BusConfig, Transport
from fieldbridge.profile import Framing, Parity, Profile
from fieldbridge.protocol.requests import Read

_GLANCE = 0.06
"""Seconds given to each address at first. A slower device is heard later, and asked again."""
_KNOCKS_APART = 20
"""An address rests after an unanswered read, so others are asked before it is again."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Find:
    address: int
    baudrate: int
    parity: Parity
    framing: Framing
    profile: str | None = None
    """None where it is not certain."""
    garbled: bool = False
    """Two devices may share the address."""
    slow: bool = False
    """It answers only after the bus's timeout."""


@dataclass(frozen=True, slots=True)
class Progress:
    done: int
    total: int


@dataclass(slots=True)
class _Knock:
    """One quick read, to hear whether anything is at an address."""

    probe: Probe
    read: Read
    unanswered_at: float | None = None
    doubtful: bool = False

    @property
    def needs_time(self) -> bool:
        return self.unanswered_at is not None and (self.doubtful or self.probe.station.heard_late)


async def identify(
    bus: Bus, address: int, framing: Framing, profiles: Iterable[Profile]
) -> Find | None:
    """What is at one address, or None if nothing answers there."""
    profiles = tuple(profiles)
    return await _examine(_Knock(Probe(bus, address, framing, profiles), ANY_READ), profiles)


async def search(
    bus: Bus,
    profiles: Iterable[Profile],
    addresses: Iterable[int] = range(1, 248),
    framings: Iterable[Framing] = (Framing.RTU,),
) -> AsyncIterator[Find | Progress]:
    """Yield each device as it is found, and the progress after each read."""
    profiles, addresses = tuple(profiles), tuple(addresses)
    knocks = [knock for each in framings for knock in _knocks(bus, profiles, addresses, each)]
    found: set[tuple[int, Framing]] = set()

    async def follow_up(knock: _Knock) -> Find | None:
        station = knock.probe.station
        knock.unanswered_at = None
        if (station.address, station.framing) in found:
            return None
        # A new probe: what the quick read heard may have come from another address.
        probe = Probe(bus, station.address, station.framing, profiles)
        if find := await _examine(_Knock(probe, knock.read), profiles):
            found.add((station.address, station.framing))
        return find

    for done, knock in enumerate(knocks, start=1):
        answer = await knock.probe.once(knock.read, _glance(bus.config))
        if is_silence(answer):
            knock.unanswered_at = time.monotonic()
        else:
            heard_at = time.monotonic()
            if find := await follow_up(knock):
                yield find
            if not is_reply(answer) and not (find and find.garbled):
                _doubt(knocks, since=heard_at - bus.config.timeout)
        if done == len(knocks) and any(each.unanswered_at for each in knocks):
            await asyncio.sleep(bus.config.timeout)
        while slow := next((each for each in knocks if each.needs_time), None):
            if find := await follow_up(slow):
                yield find
        yield Progress(done, len(knocks))


def _knocks(
    bus: Bus, profiles: Sequence[Profile], addresses: Sequence[int], framing: Framing
) -> list[_Knock]:
    """One read for each address, and each model's own at the address that it is shipped on."""
    own_reads = dict.fromkeys(
        (profile.factory.address, first_read(profile))
        for profile in profiles
        if profile.factory.address in addresses and profile.factory.framing is framing
    )
    reads = [(address, ANY_READ) for address in addresses]
    for place, (address, read) in enumerate(own_reads, start=1):
        if address is not None and read != ANY_READ:
            reads.insert(place * _KNOCKS_APART, (address, read))
    return [_Knock(Probe(bus, address, framing, profiles), read) for address, read in reads]


def _glance(config: BusConfig) -> float | None:
    # A Modbus TCP gateway holds its line until its own timeout, and would fall ever further behind.
    return None if config.transport is Transport.TCP else min(_GLANCE, config.timeout)


def _doubt(knocks: Iterable[_Knock], since: float) -> None:
    """Stray bytes may be a slow device's reply that ran into a later request."""
    for knock in knocks:
        if knock.unanswered_at is not None and knock.unanswered_at >= since:
            knock.doubtful = True


async def _examine(knock: _Knock, profiles: Sequence[Profile]) -> Find | None:
    probe, station, config = knock.probe, knock.probe.station, knock.probe.bus.config
    answers = is_reply(await probe.ask(knock.read))
    profile = await recognise(probe, profiles) if answers else None
    garbled = probe.garbled >= GARBLED_TOO_OFTEN
    if not (answers or garbled or station.heard_late):
        return None
    return Find(
        address=station.address,
        baudrate=config.baudrate,
        parity=config.parity,
        framing=station.framing,
        profile=profile.name if profile else None,
        garbled=garbled,
        slow=station.heard_late and not answers,
    )
