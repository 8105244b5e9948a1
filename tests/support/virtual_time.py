"""A clock that jumps ahead whenever the event loop has nothing to do.

Bytes still travel through real pseudo-terminals and sockets, but timeouts and intervals cost no
waiting, and a loaded machine cannot change what happens in which order.
"""

import asyncio
import fcntl
import select
import time
from contextlib import contextmanager
from unittest.mock import patch

_TURN = 1e-5
_SIOCOUTQNSD = 0x894B


def _has_unsent(key, others):
    """The kernel paces TCP by the real clock, so a jump could overtake bytes that it holds.

    `others` learns which registrations are of no TCP socket, since failing is slow.
    """
    try:
        return others.get(key.fd) is not key and any(fcntl.ioctl(key.fd, _SIOCOUTQNSD, bytes(4)))
    except OSError:
        others[key.fd] = key
        return False


def stall(seconds):
    """Let time pass in which the event loop does not run, as when the process is paused."""
    time.monotonic.skip(seconds)


@contextmanager
def virtual_time():
    loop = asyncio.get_running_loop()
    selector, real_select = loop._selector, loop._selector.select
    descriptors = selector._fd_to_key  # get_map() would take a third of these tests' time
    real_run = loop.run_in_executor
    now = time.monotonic()
    threads, others = set(), {}

    def run_in_executor(*arguments):
        future = real_run(*arguments)
        threads.add(future)
        future.add_done_callback(threads.discard)
        return future

    def jump(timeout):
        nonlocal now
        now += _TURN
        # Unlike epoll, this makes a terminal hand over the bytes that it still has in transit.
        terminals = select.poll()
        for descriptor in descriptors:
            terminals.register(descriptor, select.POLLIN)
        # They can be readable a moment before epoll is told of them.
        readable = terminals.poll(0)
        if timeout is None or (threads and timeout):
            return real_select(None)
        events = real_select(0)
        if not events and timeout:
            if readable or any(_has_unsent(key, others) for key in descriptors.values()):
                return real_select(0.001)
            now += timeout
        return events

    def monotonic():
        return now

    def skip(seconds):
        nonlocal now
        now += seconds

    monotonic.skip = skip
    with (
        patch.object(time, "monotonic", monotonic),
        patch.object(selector, "select", jump),
        patch.object(loop, "run_in_executor", run_in_executor),
    ):
        yield
