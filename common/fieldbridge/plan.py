"""Which requests read a set of points."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from fieldbridge.profile import Point, Profile, Table
from fieldbridge.protocol.requests import Read

SLOW_INTERVAL = 30.0
"""Seconds between reads of a slowly polled point."""

# A further request costs about as much line time as ten registers that nobody wants.
_WIDEST_GAP = 10
_MOST_BITS = 2000

Cut = tuple[Table, int]
"""A register that is never read in one request with the one before it."""


@dataclass(frozen=True)
class Block:
    """One request, and the points that its reply holds."""

    read: Read
    points: tuple[Point, ...]

    @cached_property
    def layout(self) -> list[tuple[str, slice, Point]]:
        """Each point's name, and where its bytes are in the reply."""
        first = self.read.register
        return [
            (point.name, slice(2 * (point.register - first), 2 * (point.end - first)), point)
            for point in self.points
        ]

    def middle(self) -> Cut | None:
        """Where to cut it in two without cutting a point, if that can be done."""
        starts = [
            point.register
            for point in self.points
            if point.register > self.read.register
            and not any(other.register < point.register < other.end for other in self.points)
        ]
        return (self.read.table, starts[len(starts) // 2]) if starts else None


def plan_reads(
    profile: Profile, points: Iterable[Point], cuts: Collection[Cut] = ()
) -> list[Block]:
    """Few requests that cover each readable point whole, and only readable registers."""
    wanted = sorted(
        (point for point in points if point.readable),
        key=lambda point: (point.table, point.register, -point.count),
    )
    held = {
        (point.table, register)
        for point in (profile.points.values() if len(wanted) > 1 else ())
        if point.readable and not point.optional
        for register in range(point.register, point.end)
    }

    def may_join(first: Point, end: int, point: Point) -> bool:
        table = point.table
        # A device's limit is in registers, and a register's worth of reply holds 16 bits.
        most = min(16 * profile.max_read, _MOST_BITS) if table.holds_bits else profile.max_read
        spans = profile.readable.get(table, ())
        return (
            table is first.table
            and point.end - first.register <= most
            and point.register - end <= _WIDEST_GAP
            and not any((table, at) in cuts for at in range(end, point.register + 1))
            and all(
                (table, at) in held or any(at in span for span in spans)
                for at in range(end, point.register)
            )
        )

    runs: list[list[Point]] = []
    end = 0
    for point in wanted:
        if runs and may_join(runs[-1][0], end, point):
            runs[-1].append(point)
            end = max(end, point.end)
        else:
            runs.append([point])
            end = point.end
    return [_block(run) for run in runs]


def _block(run: list[Point]) -> Block:
    first = run[0]
    count = max(point.end for point in run) - first.register
    return Block(Read(first.table, first.register, count), tuple(run))
