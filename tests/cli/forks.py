"""The command in a process that is forked from one which has done the imports already.

Nearly all of a short command's time is its imports, so `scripts/check` starts it this way.
"""

import asyncio
import multiprocessing
import os
import sys
from multiprocessing.reduction import DupFd

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        *(__name__, "typer", "rich.live", "rich.table", "pytest"),
        *("fieldbridge.commissioning", "fieldbridge.files", "fieldbridge_opcua.server"),
    ]
)


class Forked:
    """As much of asyncio's `Process` as the tests use, with a pipe for each stream."""

    async def start(self, arguments, env):
        pipes = os.pipe()[::-1], os.pipe(), os.pipe()
        theirs = [_Passed(each) for _, each in pipes]
        self._process = _FORKS.Process(target=_main, args=(arguments, env, theirs))
        await asyncio.to_thread(self._process.start)
        for _, each in pipes:
            os.close(each)
        loop, (typed, *printed) = asyncio.get_running_loop(), (ours for ours, _ in pipes)
        self.stdin, _ = await loop.connect_write_pipe(asyncio.Protocol, os.fdopen(typed, "wb", 0))
        self.stdout, self.stderr = [await _reader(each) for each in printed]
        self.returncode, self._ended = None, asyncio.Event()
        loop.add_reader(self._process.sentinel, self._end)
        return self

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def kill(self):
        self._process.kill()

    async def wait(self):
        await self._ended.wait()
        return self.returncode

    def _end(self):
        asyncio.get_running_loop().remove_reader(self._process.sentinel)
        self.returncode = self._process.exitcode
        self.stdin.close()
        self._ended.set()


class _Passed(int):
    """A descriptor that is handed to the new process."""

    def __reduce__(self):
        return _received, (DupFd(int(self)),)


def _received(handle):
    return handle.detach()


async def _reader(descriptor):
    reader = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(descriptor, "rb", 0)
    )
    return reader


def _main(arguments, env, streams):
    from fieldbridge_cli import main

    sys.stdin.close()
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:], sys.stdin = arguments, os.fdopen(0)
    sys.stdout, sys.stderr = os.fdopen(1, "w"), os.fdopen(2, "w", 1, errors="backslashreplace")
    main()
