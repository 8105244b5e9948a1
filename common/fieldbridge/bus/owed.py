"""Requests that went unanswered, and whose answers may yet come.

A Modbus answer does not say which request it is for, only the address and the function. So those
two rest until the answer can no longer come, while the line goes on with everything else.
"""

import math
from dataclasses import dataclass

from fieldbridge.bus.station import Station
from fieldbridge.protocol.exceptions import GATEWAY_CODES
from fieldbridge.protocol.exchange import Exchange, Refusal
from fieldbridge.protocol.matching import Match, Role
from fieldbridge.protocol.requests import Write


@dataclass(frozen=True, slots=True)
class _Owed:
    station: Station
    exchange: Exchange
    until: float


class OwedAnswers:
    def __init__(self) -> None:
        self._stops: set[Exchange] = set()
        self._keep([])

    def add(self, station: Station, exchange: Exchange, until: float) -> None:
        self._keep([*self._owed, _Owed(station, exchange, until)])

    def rivals(self, exchange: Exchange, *, stop: bool) -> list[Exchange]:
        """The owed answers that must not be taken for this request's, which is sent now.

        The answer to the very same stop is as good as its own, unless the device was told
        something else in between. Otherwise one lost answer would leave every repeat unconfirmed.
        """
        if not isinstance(exchange.request, Write):
            return self.exchanges
        same = {each for each in self._stops if stop and each.frame == exchange.frame}
        others = {each for each in self._stops if each.address != exchange.address}
        self._stops = (same | others) & set(self.exchanges) | ({exchange} if stop else set())
        return [each for each in self.exchanges if each not in same]

    def settle(self, exchange: Exchange) -> None:
        """Its answer is known to have come."""
        self._keep([owed for owed in self._owed if owed.exchange is not exchange])

    def expire(self, now: float) -> None:
        if self._owed:
            self._keep([owed for owed in self._owed if owed.until > now])

    def free_at(self, address: int, function: int) -> float:
        """When a request can be sent without its answer being mistaken."""
        return self._rests.get((address, function), -math.inf)

    @property
    def all_free_at(self) -> float:
        return max(self._rests.values(), default=-math.inf)

    def notice(self, result: Match) -> None:
        """Look for signs that a station is slow and not silent."""
        if not self._owed:
            return
        if result.garbled:
            self.suspect_collision()
        for piece in result.pieces:
            for owed in self._owed:
                if piece.role is Role.LATE and piece.exchange is owed.exchange:
                    owed.station.needs_patience = True
                    if not (
                        isinstance(piece.answer, Refusal) and piece.answer.code in GATEWAY_CODES
                    ):
                        owed.station.heard_late = True

    def suspect_collision(self) -> None:
        """Other traffic went wrong, as it does when a slow answer runs into it."""
        for owed in self._owed:
            owed.station.needs_patience = True

    def _keep(self, owed: list[_Owed]) -> None:
        self._owed = owed
        self.exchanges = [each.exchange for each in owed]
        self._rests = {
            (each.exchange.address, each.exchange.request.function): each.until
            for each in sorted(owed, key=lambda each: each.until)
        }
