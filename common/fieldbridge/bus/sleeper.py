"""Sleeping until a set time, or until woken."""

import asyncio
import ctypes
import math
import os
import sys
import time

# The event loop rounds each sleep up to a whole millisecond. At 115200 baud that would add a
# seventh to every transaction, so on Linux short sleeps are also ended by a timer descriptor.
_SHORT = 0.02
_Timespecs = ctypes.c_long * 4
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" and sys.maxsize > 2**32 else None


class Sleeper:
    """For one task at a time. `sleep_until` may return early, so callers check and go on."""

    def __init__(self) -> None:
        self._woken: asyncio.Future[None] | None = None
        self._timer: tuple[asyncio.AbstractEventLoop, int] | None = None

    async def sleep_until(self, moment: float, *, exact: bool = False) -> None:
        loop = asyncio.get_running_loop()
        delay = moment - time.monotonic()
        self._woken = loop.create_future()
        handle = None if delay == math.inf else loop.call_later(delay, self.wake)
        if exact and 0 < delay < _SHORT:
            self._set_timer(loop, delay)
        try:
            await self._woken
        finally:
            if handle:
                handle.cancel()

    def wake(self) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(None)

    def close(self) -> None:
        if self._timer:
            (loop, descriptor), self._timer = self._timer, None
            loop.remove_reader(descriptor)
            os.close(descriptor)

    def _set_timer(self, loop: asyncio.AbstractEventLoop, delay: float) -> None:
        if _LIBC is None:
            return
        if self._timer is None:
            descriptor = _LIBC.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
            if descriptor < 0:
                return
            self._timer = loop, descriptor
            loop.add_reader(descriptor, self._ring, descriptor)
        once = _Timespecs(0, 0, 0, math.ceil(delay * 1e9))
        _LIBC.timerfd_settime(self._timer[1], 0, once, None)

    def _ring(self, descriptor: int) -> None:
        try:
            os.read(descriptor, 8)
        except BlockingIOError:  # it was set again after it rang
            return
        self.wake()
