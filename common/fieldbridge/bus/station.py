"""One address on a bus: how to talk to it, what to poll it for, and whether it is there."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from fieldbridge.bus.counters import Counters
from fieldbridge.faults import Fault
from fieldbridge.profile import Framing, Profile, Table
from fieldbridge.protocol.dialects import DIALECTS, Unknown
from fieldbridge.protocol.envelopes import ASCII, RTU, TCP
from fieldbridge.protocol.exchange import Exchange
from fieldbridge.protocol.requests import Read, Request

ATTEMPTS = 3
"""How many requests in a row must fail before a block, or a station, is given up on."""

_STRANGER_TIMEOUT = 0.1
_SHORTEST_TIMEOUT = 0.03
_DUE = attrgetter("due")


@dataclass(eq=False, slots=True)
class Poll:
    """A read that the bus repeats. `report` gets its registers, or why it was given up on."""

    read: Read
    interval: float
    report: Callable[["Poll", bytes | Fault], None]
    due: float
    urgent: bool = False
    """Somebody is waiting for it."""
    failures: int = 0
    answered: bool = False
    cost: float = 0
    """Seconds of line time that it takes, smoothed."""
    exchange: Exchange | None = None


class Station:
    """Without a profile, it is taken for a standard device."""

    def __init__(
        self,
        address: int,
        framing: Framing = Framing.RTU,
        profile: Profile | None = None,
        *,
        silence: float = 0,
    ) -> None:
        self.address = address
        self.framing = framing
        self.profile = profile
        self.silence = max(silence, profile.silence if profile else 0)
        self.counters = Counters()
        self.heard_late = False
        """An answer of its has come after the timeout."""
        self.away: Fault | None = None
        """Why it was given up on, until it answers again."""
        self.on_presence: Callable[[Fault | None], None] = lambda away: None
        """Told when it is back, and each time that it is found to be away."""
        self.misses = 0
        self.slowest: float | None = None
        """The longest that it has lately taken to answer."""
        self.needs_patience = False
        """It may have been answering too slowly for a fitted timeout."""
        self.stopped_at = -math.inf
        self.polls: list[Poll] = []
        """The urgent ones first."""
        self.next_poll: Poll | None = None
        self.idle_until = math.inf
        """Before this, it wants nothing of the line."""
        points = profile.points.values() if profile else ()
        reads = [
            Read(point.table, point.register, point.count)
            for point in points
            if point.readable and not point.optional
        ]
        self.harmless_read = reads[0] if reads else Read(Table.HOLDING, 0, 1)
        """A read that it is likely to answer."""
        # Some devices ignore a read that they dislike. These tell that from being off.
        self._spares = [
            Poll(read, math.inf, lambda *_: None, math.inf) for read in reads[:1] + reads[1:][-1:]
        ]
        self._dialect = DIALECTS[profile.dialect] if profile else Unknown()

    def exchange(self, request: Request, *, tcp: bool) -> Exchange:
        envelope = TCP if tcp else ASCII if self.framing is Framing.ASCII else RTU
        return Exchange(self.address, request, self._dialect, envelope)

    @property
    def is_watched(self) -> bool:
        """Whether it is polled, so that `away` is current."""
        return any(not poll.urgent for poll in self.polls)

    @property
    def fitted_timeout(self) -> float:
        """Long enough for an answer, by what it has shown."""
        known = self.profile.reply_time if self.profile else 0
        if self.slowest is None:
            return max(_STRANGER_TIMEOUT, 2 * known)
        return max(_SHORTEST_TIMEOUT + 2 * self.slowest, known)

    def answered(self, delay: float, poll: Poll | None) -> None:
        self.slowest = max(delay, 0.95 * (self.slowest or 0))
        self.misses = 0
        if poll:
            poll.answered = True
        if self.away:
            self.away = None
            for each in self.polls + self._spares:
                each.failures = 0
            self.on_presence(None)

    def give_up(self, fault: Fault) -> None:
        self.away = fault
        self.on_presence(fault)

    def choose_poll(self) -> None:
        """Set `next_poll`, after anything that bears on it."""
        urgent = self.polls[0] if self.polls and self.polls[0].urgent else None
        if not self.polls:
            self.next_poll = None
        elif urgent and self.away:
            self.next_poll = urgent
        elif self.misses >= ATTEMPTS - 1:
            polled = {poll.read for poll in self.polls}
            self.next_poll = min(
                [spare for spare in self._spares if spare.read not in polled] + self.polls,
                key=lambda poll: (poll.failures, not poll.answered),
            )
        else:
            self.next_poll = urgent or min(self.polls, key=_DUE)
        pressing = urgent or self.misses >= ATTEMPTS - 1
        self.idle_until = self.next_poll.due if self.next_poll and not pressing else -math.inf
