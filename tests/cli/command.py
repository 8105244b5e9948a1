"""Running the real command in a process of its own."""

import asyncio
import os
import re
import signal
import sys
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from tests.cli.forks import Forked
from tests.support import IS_QUICK, until

COMMAND = (sys.executable, "-m", "fieldbridge_cli")
PIPE = asyncio.subprocess.PIPE


@dataclass
class Ended:
    status: int
    out: str
    err: str


async def run(*arguments, stdin="", env=None):
    async with start(*arguments, env=env) as running:
        running.type(stdin)
        running.process.stdin.close()
        return await running.ended()


class Running:
    def __init__(self, process):
        self.process = process
        self._out, self._err = bytearray(), bytearray()
        self.terminal = None
        pipes = ((process.stdout, self._out), (process.stderr, self._err))
        self._readers = [asyncio.create_task(self._collect(*pipe)) for pipe in pipes if pipe[0]]

    @property
    def out(self):
        return self._out.decode(errors="replace")

    @property
    def err(self):
        return self._err.decode(errors="replace")

    def type(self, text):
        if self.terminal is None:
            self.process.stdin.write(text.encode())
        else:
            os.write(self.terminal, text.encode())

    async def sees(self, pattern):
        """Wait for a regular expression on either stream."""

        def found():
            over = self.process.returncode is not None and all(r.done() for r in self._readers)
            match = re.search(pattern, self.out + self.err)
            assert match or not over, f"ended without {pattern!r}:\n{self.out}{self.err}"
            return match

        return await until(found, timeout=60)

    async def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return await self.ended()

    async def ended(self):
        await asyncio.gather(*self._readers)
        status = await self.process.wait()
        for sign in ("Traceback", "internal error", "Exception ignored", "never awaited"):
            assert sign not in self.out + self.err, self.out + self.err
        return Ended(status, self.out, self.err)

    @staticmethod
    async def _collect(stream, into):
        with suppress(OSError):  # a pseudo-terminal ends with an error
            while data := await stream.read(65536):
                into += data


@asynccontextmanager
async def start(*arguments, env=None, **streams):
    words = [*map(str, arguments)]
    if IS_QUICK and not (env or streams):
        process = await Forked().start(words, dict(os.environ))
    else:
        process = await asyncio.create_subprocess_exec(
            *COMMAND,
            *words,
            env={**os.environ, "PYTHONUNBUFFERED": "", **(env or {})},
            **{"stdin": PIPE, "stdout": PIPE, "stderr": PIPE, **streams},
        )
    try:
        yield Running(process)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()


@asynccontextmanager
async def on_terminal(*arguments):
    """All three streams are one pseudo-terminal, whose output is `out`."""
    ours, theirs = os.openpty()
    env = {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    # Under nohup it would inherit a SIGHUP that is ignored.
    hang_up = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    async with start(*arguments, env=env, preexec_fn=hang_up, **streams) as started:
        os.close(theirs)
        started.process.stdout = reader = asyncio.StreamReader()
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(ours, "rb", 0)
        )
        running = Running(started.process)
        running.terminal = ours
        try:
            yield running
        finally:
            transport.close()


@contextmanager
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    try:
        yield writing
    finally:
        os.close(writing)
