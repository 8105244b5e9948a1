"""Asking an address whose device is not known yet. It only ever reads."""

from collections.abc import Iterable

from fieldbridge.bus import Bus, Station
from fieldbridge.commissioning.errors import CommissioningError, Reason
from fieldbridge.faults import Fault, Kind, ReadError
from fieldbridge.profile import Framing, Profile, Table
from fieldbridge.protocol.requests import Read

Answer = bytes | Fault

ANY_READ = Read(Table.HOLDING, 0, 1)
"""Nearly every device answers this read or refuses it, and either shows that it is there."""


def is_refusal(answer: Answer) -> bool:
    """Whether the device itself sent an exception, and not a gateway on its behalf."""
    return isinstance(answer, Fault) and answer.code is not None and not is_silence(answer)


def is_silence(answer: Answer) -> bool:
    return isinstance(answer, Fault) and answer.kind is Kind.NO_RESPONSE


def is_reply(answer: Answer) -> bool:
    return isinstance(answer, bytes) or is_refusal(answer)


def is_final(answer: Answer) -> bool:
    """Whether asking again would bring the same answer."""
    return isinstance(answer, bytes) or (is_refusal(answer) and answer.kind is not Kind.BUSY)


def first_read(profile: Profile) -> Read:
    """A read that this model is sure to answer, even if it ignores registers that it lacks."""
    for check in profile.fingerprint:
        if check.refused is None:
            return Read(check.table, check.register, check.count)
    for point in profile.points.values():
        if point.readable and not point.optional:
            return Read(point.table, point.register, point.count)
    return ANY_READ


class Probe:
    """Reads in a way that suits any of `profiles`, and counts the garbled replies."""

    def __init__(
        self, bus: Bus, address: int, framing: Framing, profiles: Iterable[Profile]
    ) -> None:
        self.bus = bus
        silence = max((profile.silence for profile in profiles), default=0)
        self.station = Station(address, framing, silence=silence)
        self.garbled = 0
        self._answers: dict[Read, Answer] = {}

    async def once(self, read: Read, timeout: float | None = None) -> Answer:
        return await self._read(self.station, read, timeout)

    async def ask(self, read: Read, attempts: int = 2) -> Answer:
        """The answer to a read, which is remembered, as fingerprints share reads."""
        if read not in self._answers:
            self._answers[read] = await self._insist(self.station, read, attempts)
        return self._answers[read]

    async def ask_as(self, profile: Profile, read: Read) -> Answer:
        """The answer to a read, if it comes in the profile's own dialect."""
        station = Station(self.station.address, self.station.framing, profile)
        garbled = self.garbled
        answer = await self._insist(station, read, attempts=2)
        # Another dialect's refusal looks garbled, and says nothing about the line.
        self.garbled = garbled
        return answer

    async def _insist(self, station: Station, read: Read, attempts: int) -> Answer:
        # The bus would retry too, but would hide the garbled replies that matter here.
        for _ in range(attempts):
            answer = await self._read(station, read, None)
            if is_final(answer):
                break
        return answer

    async def _read(self, station: Station, read: Read, timeout: float | None) -> Answer:
        try:
            return await self.bus.read(station, read, timeout=timeout, attempts=1)
        except ReadError as error:
            if error.fault.kind is Kind.LINE_DOWN:
                raise CommissioningError(Reason.LINE_DOWN, error.fault.meaning) from error
            self.garbled += error.fault.kind is Kind.GARBLED and error.fault.code is None
            return error.fault
