"""Keeping a line's port open, and deciding when the line is down."""

import logging
import math
import time
from collections.abc import Callable

from fieldbridge.bus.line import Heard, Line
from fieldbridge.bus.station import ATTEMPTS
from fieldbridge.faults import Fault, Kind
from fieldbridge.ports import PortError
from fieldbridge.protocol.requests import Request, Write

_LOG = logging.getLogger(__name__)

_REOPEN_INTERVAL = 1.0
_RECONNECT_PAUSE = 0.2
_IDLE = 2.0
_DEAF = 5.0


class Connection:
    def __init__(self, line: Line, on_down: Callable[[Fault], None]) -> None:
        self.fault: Fault | None = None
        self.reopen_at = -math.inf
        self._line, self._on_down = line, on_down
        self._losses = 0
        self._silences = 0

    def notice_loss(self) -> None:
        """A serial port that closes is an outage. Gateways drop idle connections as a habit."""
        line = self._line
        if line.lost and not line.networked:
            self.go_down(line.lost)
            line.lost = None

    def is_in_doubt(self, now: float) -> bool:
        """A firewall or a gateway can forget an idle connection without telling us."""
        return self._line.networked and now - self._line.heard_at > _IDLE

    async def open(self, *, polled: bool) -> None:
        """On a line that is `polled`, an outage ends only when a transaction has gone through."""
        started = time.monotonic()
        try:
            await self._line.open()
        except PortError as error:
            # A gateway with one socket may need a moment to free it. A time-out has had that.
            if time.monotonic() - started < _REOPEN_INTERVAL:
                self._failed(str(error))
            else:
                self.go_down(str(error))
            return
        if self._line.lost:
            self._failed(self._line.lost)
        elif not (self._losses and polled):
            self._come_up()

    def review(self, request: Request, heard: Heard) -> None:
        """After each transaction: drop a connection that can no longer be trusted."""
        if heard.lost:
            self._failed(heard.lost)
            return
        self._losses = 0
        self._come_up()
        line, match = self._line, heard.match
        self._silences = 0 if match.pieces or match.answer else self._silences + 1
        if line.networked and not match.answer:
            deaf = self._silences >= ATTEMPTS and time.monotonic() - line.heard_at > _DEAF
            out_of_step = line.tcp and match.garbled
            # Closing also keeps the kernel from delivering an unconfirmed write later.
            if deaf or out_of_step or isinstance(request, Write):
                line.close()

    def go_down(self, reason: str) -> None:
        if self.fault is None:
            _LOG.warning("%s: the line is down: %s", self._line.config.name, reason)
        self.fault = Fault(Kind.LINE_DOWN, reason)
        self.reopen_at = time.monotonic() + _REOPEN_INTERVAL
        self._line.echo.forget()
        self._on_down(self.fault)

    def _failed(self, reason: str) -> None:
        """One dropped connection is no outage, but a gateway that hangs up each time is."""
        self._losses += 1
        if self._losses >= ATTEMPTS or self.fault or not self._line.networked:
            self.go_down(reason)
        else:
            self.reopen_at = time.monotonic() + (self._losses - 1) * _RECONNECT_PAUSE

    def _come_up(self) -> None:
        if self.fault:
            self.fault = None
            _LOG.info("%s: the line is up again", self._line.config.name)
