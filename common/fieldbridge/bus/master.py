"""The one task that owns a line: it runs the schedule, and tells each station how it fared."""

import logging
import math
import time
from collections.abc import Callable

from fieldbridge.bus.calls import Call, Result
from fieldbridge.bus.connection import Connection
from fieldbridge.bus.counters import Counters
from fieldbridge.bus.line import Heard, Line
from fieldbridge.bus.schedule import Job, Schedule
from fieldbridge.bus.sleeper import Sleeper
from fieldbridge.bus.station import ATTEMPTS, Poll, Station
from fieldbridge.bus.trace import Trace
from fieldbridge.bus.verdict import judge
from fieldbridge.config import BusConfig, Transport
from fieldbridge.faults import Fault, Kind
from fieldbridge.ports import Port
from fieldbridge.protocol.exchange import Exchange
from fieldbridge.protocol.requests import Read

_LOG = logging.getLogger(__name__)

CLOSED = Fault(Kind.LINE_DOWN, "the bus is closed")
_BUSY_PAUSE = 0.05
_FULL_TIMEOUT_EVERY = 64


class Master:
    def __init__(self, config: BusConfig, make_port: Callable[[BusConfig], Port]) -> None:
        self.config = config
        self.counters = Counters()
        self.trace = Trace()
        self.sleeper = Sleeper()
        self.line = Line(config, make_port, self.sleeper, self.trace)
        self.schedule = Schedule(config.name, self.line.owed)
        self.connection = Connection(self.line, self._on_down)
        self.closing = False
        self.takes_stops_until = math.inf
        self._fell_silent = 0
        self._stranger_was_silent = False
        self._free_since = -math.inf

    async def run(self) -> None:
        try:
            while not self.closing:
                try:
                    await self._turn()
                except Exception:
                    _LOG.exception("%s: internal error", self.config.name)
                    self.line.close()
                    self.connection.go_down("an internal error closed the line; see the log")
                    await self.sleeper.sleep_until(self.connection.reopen_at)
            await self._wind_down()
        finally:
            self.closing, self.takes_stops_until = True, -math.inf
            self.line.close()
            self.sleeper.close()
            self.schedule.calls.drop(CLOSED)
            for station in self.schedule.stations:
                station.give_up(CLOSED)

    def wake(self, *, retry: bool = False) -> None:
        """There is new work. With `retry`, somebody waits for it, so a closed port is tried now."""
        if retry:
            self.connection.reopen_at = -math.inf
        self.sleeper.wake()

    async def _turn(self) -> None:
        now = time.monotonic()
        if not self.line.is_open:
            await self._reconnect(now)
            return
        job, wake = self.schedule.next(now)
        if job is None:
            await self.sleeper.sleep_until(wake)
        else:
            await self._run(job, now)

    async def _run(self, job: Job, now: float) -> None:
        """Run the job if the line is ready for it, and else take one step towards that."""
        line = self.line
        station, settings = (
            (job.station, job.settings) if isinstance(job, Call) else (job[0], self.config)
        )
        if settings is not line.config:
            line.tune(settings)
            return
        quiet_at = line.quiet_at(station)
        if quiet_at <= now and (isinstance(job, Call) or line.may_hold_stale_bytes(now)):
            # What arrived before this request must never pass for its answer.
            line.drain()
            quiet_at = line.quiet_at(station)
        if quiet_at > now:
            await self.sleeper.sleep_until(quiet_at, exact=True)
        elif line.is_open:
            line.owed.expire(now)
            if not isinstance(job, Call):
                await self._run_poll(*job)
            elif job.is_write and not job.stop and self.connection.is_in_doubt(now):
                await self._prove_connection(job, now)
            else:
                await self._run_call(job)

    async def _prove_connection(self, write: Call, now: float) -> None:
        """On a dead one, a read or a stop is just repeated, but a write is left unconfirmed."""
        station = write.station
        if self.line.owed.free_at(station.address, station.harmless_read.function) <= now:
            exchange = station.exchange(station.harmless_read, tcp=self.line.tcp)
            _, heard = await self._transact(station, exchange, self.config.timeout)
            if heard.match.pieces or heard.match.answer:
                return
        self.line.close()

    async def _wind_down(self) -> None:
        """Wait out what is owed, of which the port's next user knows nothing. Stops still go."""
        line, calls = self.line, self.schedule.calls
        lingers = line.transport is not Transport.SIMULATED and not self.connection.fault
        self.takes_stops_until = line.owed.all_free_at if lingers else -math.inf
        while True:
            calls.drop(CLOSED, lambda call: not call.stop)
            stop = next(iter(calls), None)
            now = time.monotonic()
            if stop is None:
                if not lingers or line.owed.all_free_at <= now:
                    return
                await self.sleeper.sleep_until(line.owed.all_free_at)
            elif not line.is_open:
                await self.connection.open(polled=False)
                if not line.is_open:
                    calls.drop(CLOSED)
            else:
                await self._run(stop, now)

    async def _reconnect(self, now: float) -> None:
        connection = self.connection
        connection.notice_loss()
        wake = connection.reopen_at
        if wake <= now and self.line.lost and not connection.fault:
            job, later = self.schedule.next(now)
            wake = now if job else later  # there is no hurry until there is work
        if wake > now:
            await self.sleeper.sleep_until(wake)
            return
        await connection.open(polled=any(station.polls for station in self.schedule.stations))
        if not self.line.is_open and self.line.config is not self.config:
            self.line.tune(self.config)

    def _on_down(self, fault: Fault) -> None:
        self.schedule.calls.drop(fault)
        for station in self.schedule.stations:
            station.misses = 0
            for poll in station.polls:
                poll.due, poll.failures = min(poll.due, self.connection.reopen_at), 0
            station.give_up(fault)
            station.choose_poll()

    async def _run_call(self, call: Call) -> None:
        station = call.station
        self.schedule.calls.take(call)
        # From here on, no way of ending may say that it was not sent.
        before, call.last = call.last, Result(fault=CLOSED, unsettled=True)
        try:
            result, heard = await self._transact(station, call.exchange, call.timeout, call.stop)
        except BaseException:
            call.drop(CLOSED)
            raise
        self.schedule.ran_call(call)
        if result.answered:
            station.answered(heard.delay, None)
        elif not (heard.lost or result.echo_or_answer or station.away):
            # Only polls give a station up. They follow at once, and settle it.
            station.misses = min(station.misses + 1, ATTEMPTS - 1)
        station.choose_poll()

        if result.fault and before and before.unsettled and call.is_write:
            result = result._replace(unsettled=True)
        call.attempts -= 1
        doubt = call.is_write and result.echo_or_answer
        if (
            call.attempts
            and result.worth_repeating
            and not (doubt or self.connection.fault or self.closing)
        ):
            now = time.monotonic()
            call.last, call.not_before = result, now + _BUSY_PAUSE * result.answered
            self.schedule.calls.add(call, now)
        else:
            call.finish(result)

    async def _run_poll(self, station: Station, poll: Poll) -> None:
        if poll.exchange is None:
            poll.exchange = station.exchange(poll.read, tcp=self.line.tcp)
        started = time.monotonic()
        if not (poll.urgent or poll.failures or station.misses or station.away):
            for counters in (self.counters, station.counters):
                counters.polls += 1
                counters.late_polls += 0 < poll.interval <= started - poll.due
        result, heard = await self._transact(station, poll.exchange, self._patience(station, poll))
        now = time.monotonic()
        if heard.lost:
            return
        if result.answered:
            station.answered(heard.delay, poll)
        else:
            station.misses += 1
            self._stranger_was_silent |= station.slowest is None
        took = heard.took + max(self.line.gap, station.silence)
        self.schedule.ran_poll(station, poll, took, now)

        poll.failures = poll.failures + 1 if result.worth_repeating else 0
        if result.fault and station.misses >= ATTEMPTS:
            self.schedule.calls.drop(
                result.fault, lambda call: call.station is station and not call.stop
            )
            station.give_up(result.fault)
        elif result.worth_repeating and poll.failures < ATTEMPTS:
            if result.answered:
                poll.due = now + _BUSY_PAUSE
        else:
            poll.due = self.schedule.next_due(poll, now)
            poll.report(poll, result.fault or result.data)
        station.choose_poll()

    def _patience(self, station: Station, poll: Poll) -> float:
        """The whole timeout for a station that should answer, a fitted one for the others."""
        if station.slowest is None:
            expected = not self._stranger_was_silent
        else:
            # When one after the other falls silent, all may be off, and must not take long to show.
            expected = not (station.misses or poll.failures) and self._fell_silent < 2
        patient = (
            expected
            or poll.urgent
            or station.needs_patience
            or len(self.schedule.stations) == 1
            or station.misses % _FULL_TIMEOUT_EVERY == _FULL_TIMEOUT_EVERY - 1
        )
        return self.config.timeout if patient else min(self.config.timeout, station.fitted_timeout)

    async def _transact(
        self, station: Station, exchange: Exchange, timeout: float, stop: bool = False
    ) -> tuple[Result, Heard]:
        line = self.line
        heard = await line.transact(station, exchange, timeout, stop=stop)
        now = time.monotonic()
        result = judge(heard, exchange.request, station.profile, line.transport)
        self._count(station, heard, result, now)

        self._fell_silent = 0 if heard.match.answer else self._fell_silent
        if not heard.match.answer:
            if not station.misses and station.slowest is not None:
                if not self._fell_silent:
                    line.owed.suspect_collision()
                self._fell_silent += 1
        elif result.unsettled:
            line.owe(station, exchange, now, timeout)
        elif station.misses and isinstance(exchange.request, Read):
            # Should this have been a very late answer, the true one is about to follow.
            line.owed.add(station, exchange, now + min(timeout, station.fitted_timeout))
        # A gateway that reports silence is busy until it does, so it is worth waiting for.
        station.needs_patience = bool(heard.match.answer) and not result.answered

        self.connection.review(exchange.request, heard)
        return result, heard

    def _count(self, station: Station, heard: Heard, result: Result, now: float) -> None:
        answered, fault = result.answered, result.fault
        # The silence before a request is line time too, if the request waited for it.
        taken = min(heard.took + self.line.gap, now - self._free_since)
        self._free_since = now
        for counters in (self.counters, station.counters):
            counters.requests += 1
            counters.took(taken, now)
            if answered:
                counters.answered(heard.took)
            if fault is None or result.echo_or_answer:
                continue
            if fault.code is not None:
                counters.exceptions += 1
            elif fault.kind is Kind.GARBLED:
                counters.garbled += 1
            elif fault.kind is Kind.NO_RESPONSE:
                counters.timeouts += 1
