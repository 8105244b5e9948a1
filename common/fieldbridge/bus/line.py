"""One transaction at a time on a port: the silence before it, and the wait for its answer."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from fieldbridge.bus.echo import EchoSense
from fieldbridge.bus.owed import OwedAnswers
from fieldbridge.bus.sleeper import Sleeper
from fieldbridge.bus.station import Station
from fieldbridge.bus.trace import Trace
from fieldbridge.config import BusConfig, Transport
from fieldbridge.ports import Port
from fieldbridge.protocol.exchange import Answer, Exchange, Reply
from fieldbridge.protocol.matching import NO_MATCH, Match, Role, Sent, match
from fieldbridge.protocol.requests import Read

# USB adapters and gateways hand a frame over in pieces that can be this far apart.
_PIECE_GAP = 0.03
_LONGEST_FRAME = 256
# More bytes than an echo, a late answer and the answer together, even in ASCII.
_BABBLE = 2048


class Heard(NamedTuple):
    """What came of one request."""

    match: Match
    took: float
    """Seconds from sending it to the last byte heard, or to giving up."""
    delay: float
    """The part of that which was not spent on a wire of ours."""
    lost: str | None
    """Why the port was lost, if that is what cut it short."""


class Line:
    def __init__(
        self,
        config: BusConfig,
        make_port: Callable[[BusConfig], Port],
        sleeper: Sleeper,
        trace: Trace,
    ) -> None:
        self.transport = config.transport
        self.tcp = self.transport is Transport.TCP
        self.networked = self.tcp or self.transport is Transport.RTU_OVER_TCP
        self.echo = EchoSense(bool(config.echo) if self.tcp else config.echo)
        self.owed = OwedAnswers()
        self.is_open = False
        self.lost: str | None = None
        """Why the port closed, unless we closed it."""
        self.heard_at = -math.inf
        """When the last byte arrived, or else when the port was opened."""
        self._make_port, self._sleeper, self._trace = make_port, sleeper, trace
        self._buffer = b""
        self._sent: Sent | None = None
        self._rivals: list[Exchange] = []
        self._match = NO_MATCH
        self._transaction = 0
        self._previous: tuple[Exchange, Answer, float] | None = None
        self._true_repeats: dict[bytes, Answer] = {}
        self._busy_until = -math.inf
        self._noisy_since = -math.inf
        self._silence_owed = 0.0
        self._hurried = False
        self._set_up(config)

    def tune(self, config: BusConfig) -> None:
        """Change to other serial settings. The line must then be opened again."""
        self.close()
        self._set_up(config)

    async def open(self) -> None:
        self._buffer, self._match, self.lost = b"", NO_MATCH, None
        await self._port.open(self._receive, self._lose)
        self.is_open = self.lost is None
        self.heard_at = self._noisy_since = time.monotonic()
        # A transparent gateway may greet a new connection with serial bytes that it had kept.
        greeting = self.networked and not self.tcp and self._previous is None
        self._busy_until = self.heard_at + greeting * _PIECE_GAP

    def close(self) -> None:
        self.is_open = False
        self._port.close()

    def drain(self) -> None:
        self._port.drain()

    def may_hold_stale_bytes(self, now: float) -> bool:
        """Not on Modbus TCP in full flow, where the transaction number tells them apart."""
        return not self.tcp or bool(self.owed.exchanges) or now > self.heard_at + _PIECE_GAP

    def hurry(self) -> None:
        """A stop is waiting: allow a slow command no more than the bus's own timeout."""
        self._hurried = True

    def quiet_at(self, station: Station) -> float:
        """When the line will have been silent for long enough to speak to `station`."""
        gap = max(self.gap, self._silence_owed, station.silence)
        if self._buffer:
            gap = max(gap, _PIECE_GAP)
        # Noise that outlasts any frame is not waited out, or nothing would ever be tried.
        hopeless = self._noisy_since + _LONGEST_FRAME * self._character_time + _PIECE_GAP
        return min(self._busy_until, hopeless) + gap

    async def transact(
        self, station: Station, exchange: Exchange, timeout: float, *, stop: bool = False
    ) -> Heard:
        """Send a request now, and wait for its answer to start within `timeout`."""
        frame = exchange.frame
        if self.tcp:
            self._transaction = self._transaction % 0xFFFF + 1
            frame = self._transaction.to_bytes(2) + frame[2:]
        self._sent = sent = Sent(exchange, len(self._buffer), self.echo.state, self._transaction)
        self._rivals, self._hurried = self.owed.rivals(exchange, stop=stop), False
        self._trace.record(frame, exchange)
        self._port.send(frame)
        started = time.monotonic()
        self._busy_until = ended = started + len(frame) * self._wire_time
        try:
            result = await self._listen(sent, ended, timeout)
            if isinstance(exchange.request, Read):
                self.echo.learn(result)
            if result.answer and self._may_be_a_repeat(exchange, result, started):
                result = await self._listen_again(sent, result, station.fitted_timeout)
        finally:
            self._sent = None

        now = time.monotonic()
        self._silence_owed = station.silence
        self._noisy_since = max(now, ended)
        if result.answer:
            self._previous = exchange, result.answer, now
            self._busy_until = now = self.heard_at
        # An answer that may have been an earlier stop's leaves this one's still to come.
        if not result.answer or len(self._rivals) < len(self.owed.exchanges):
            self.owe(station, exchange, ended, timeout)
        self._consume(result)
        self._tidy()
        wire = (len(frame) + result.used) * self._wire_time if not self.networked else 0
        lost = None if result.answer else self.lost
        return Heard(result, now - started, max(0, now - started - wire), lost)

    def owe(self, station: Station, exchange: Exchange, since: float, timeout: float) -> None:
        """Allow for an answer that starts within twice the timeout, and is slow to get here."""
        window = 2 * max(timeout, self.config.timeout)
        delivery = exchange.longest * self._character_time + _PIECE_GAP
        self.owed.add(station, exchange, since + window + delivery)

    def _set_up(self, config: BusConfig) -> None:
        self.config = config
        self._port = self._make_port(config)
        self._character_time = config.character_time
        # A Modbus TCP gateway times its own wire.
        self._wire_time = 0 if self.tcp else config.character_time
        self.gap = 0 if self.tcp else config.frame_gap

    async def _listen(self, sent: Sent, ended: float, timeout: float) -> Match:
        exchange = sent.exchange
        # However slowly an answer is delivered, this is the end.
        latest = ended + timeout + 2 * exchange.longest * self._character_time + max(1, timeout)
        while self.is_open and not self._match.answer and len(self._buffer) < _BABBLE:
            deadline = ended + (min(timeout, self.config.timeout) if self._hurried else timeout)
            if self._match.used < len(self._buffer):
                deadline = max(deadline, self.heard_at + max(timeout, _PIECE_GAP))
            elif self._came_damaged(exchange):
                deadline = min(deadline, self.heard_at + _PIECE_GAP)
            deadline = min(deadline, latest)
            if time.monotonic() < deadline:
                await self._sleeper.sleep_until(deadline)
                continue
            before = len(self._buffer)
            self.drain()
            if len(self._buffer) == before or deadline == latest:
                break
        return self._match if self._match.answer else self._sort(sent, final=True)

    def _came_damaged(self, exchange: Exchange) -> bool:
        """Whether waiting on is pointless. A write's verdict is always worth the whole wait."""
        if not self._match.pieces or not isinstance(exchange.request, Read):
            return False
        last = self._match.pieces[-1]
        return last.role is Role.WRONG or (
            last.role is Role.NOISE and exchange.resembles_answer(last.data)
        )

    def _may_be_a_repeat(self, exchange: Exchange, result: Match, started: float) -> bool:
        """Whether this may be a second copy of the answer before it, as some repeaters send."""
        if self._previous is None or self.tcp:
            return False
        before, its_answer, at = self._previous
        return (
            before.address == exchange.address
            and its_answer == result.answer
            and isinstance(its_answer, Reply)
            and started - at < self.config.timeout
            and before.frame != exchange.frame
            and before.answer_at(result.pieces[-1].data, 0, final=True)[0] is not None
            and self._true_repeats.get(exchange.frame) != its_answer
        )

    async def _listen_again(self, sent: Sent, first: Match, timeout: float) -> Match:
        """The answer that follows `first`, or `first` if nothing does."""
        self._consume(first)
        self._sent = sent = Sent(sent.exchange, 0, False)
        self._match = self._sort(sent)
        second = await self._listen(sent, time.monotonic(), min(timeout, self.config.timeout))
        if second.answer or second.garbled or first.answer is None:
            return second
        self._consume(second)
        if isinstance(sent.exchange.request, Read):
            # Two blocks that hold the same values are common, and must not be slow every time.
            if len(self._true_repeats) > 1000:
                self._true_repeats.clear()
            self._true_repeats[sent.exchange.frame] = first.answer
        return Match((), 0, first.answer)

    def _sort(self, sent: Sent | None, *, final: bool = False) -> Match:
        late = self._rivals if sent else self.owed.exchanges
        return match(self._buffer, sent, late, tcp=self.tcp, final=final, resume=self._match)

    def _consume(self, result: Match) -> None:
        self._buffer, self._match = self._buffer[result.used :], NO_MATCH
        for piece in result.pieces:
            self._trace.record(piece.data, piece)
        self.owed.notice(result)

    def _tidy(self) -> None:
        """Between transactions, keep only the start of a late answer."""
        if self._buffer:
            self._consume(self._sort(None))

    def _receive(self, data: bytes) -> None:
        now = time.monotonic()
        if now - self._busy_until > max(2 * _PIECE_GAP, 2 * self.gap):
            self._noisy_since = now
        self.heard_at = now
        self._busy_until = max(now, self._busy_until)
        self._buffer += data
        if self._sent is None:
            self._tidy()
        else:
            self._match = self._sort(self._sent)
            self._sleeper.wake()

    def _lose(self, reason: str) -> None:
        self.is_open, self.lost = False, reason
        self._sleeper.wake()
