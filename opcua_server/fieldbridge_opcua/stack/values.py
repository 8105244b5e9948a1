"""Statuses, values and the cells that hold them."""

import asyncio
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Protocol, TypeVar

from asyncua import ua

T = TypeVar("T")
R = TypeVar("R")
Status = ua.StatusCodes
NULL = ua.Variant()


class StatusError(Exception):
    """Ends a request, or one operation of it, with this status."""

    def __init__(self, code: int, reason: str = "") -> None:
        super().__init__(reason or status(code).name)
        self.code = code


async def convert_all(convert: Callable[[T], R], items: Sequence[T], at_a_time: int) -> list[R]:
    """A long list, without keeping the loop from its polls."""
    converted: list[R] = []
    for start in range(0, len(items), at_a_time):
        converted += map(convert, items[start : start + at_a_time])
        await asyncio.sleep(0)
    return converted


@cache
def status(code: int = Status.Good) -> ua.StatusCode:
    return ua.StatusCode(code)


def now() -> datetime:
    return datetime.now(UTC)


def sample(
    value: ua.Variant, code: int = Status.Good, time: datetime | None = None
) -> ua.DataValue:
    """A value with its status, and with both timestamps set."""
    received = now()
    return ua.DataValue(value, status(code), time or received, received)


def text(content: str) -> ua.Variant:
    return ua.Variant(ua.LocalizedText(content), ua.VariantType.LocalizedText)


def string(content: str | list[str] | None) -> ua.Variant:
    return ua.Variant(content, ua.VariantType.String)


class Watcher(Protocol):
    def changed(self, value: ua.DataValue) -> None: ...


class Cell:
    """A variable's value, and the monitored items that watch it."""

    __slots__ = ("value", "watchers")

    def __init__(self, value: ua.DataValue) -> None:
        self.value = value
        self.watchers: dict[Watcher, None] = {}

    def get(self) -> ua.DataValue:
        return self.value

    def set(self, value: ua.DataValue) -> None:
        self.value = value
        for watcher in self.watchers:
            watcher.changed(value)


class Gauge(Cell):
    """A value that announces no changes, such as a counter. Monitored items sample it."""

    __slots__ = ("_measure",)

    def __init__(self, measure: Callable[[], ua.Variant | ua.DataValue]) -> None:
        self.watchers = {}
        self._measure = measure

    def get(self) -> ua.DataValue:
        found = self._measure()
        return found if isinstance(found, ua.DataValue) else sample(found)
