"""The server on a thread and loop of its own, for a host whose loop must never wait."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from fieldbridge.config import OpcUaConfig
from fieldbridge.device import Device
from fieldbridge_opcua.errors import ServerError

if TYPE_CHECKING:
    from fieldbridge_opcua.server import OpcUaServer


class ThreadedServer:
    """`OpcUaServer`'s methods, awaited from the caller's loop. Start it before attaching."""

    def __init__(self, config: OpcUaConfig) -> None:
        self.endpoint = ""
        self._config = config
        self._worker: _Worker | None = None

    async def start(self) -> None:
        if self._worker is not None:
            raise ServerError("the server is already running")
        worker = self._worker = _Worker(self._config)
        worker.start()
        try:
            self.endpoint = (await _outcome(worker.server)).endpoint
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.stopping.set_result(None)
            await _outcome(worker.stopped)
            worker.join()  # it has nothing left to do but return

    async def attach(self, device: Device, name: str | None = None) -> None:
        worker = self._running()
        await worker.submit(worker.server.result().attach(device, name))

    async def detach(self, name: str) -> None:
        if self._worker is not None:
            worker = self._running()
            await worker.submit(worker.server.result().detach(name))

    async def remove(self, name: str) -> None:
        if self._worker is not None:
            worker = self._running()
            await worker.submit(worker.server.result().remove(name))

    def _running(self) -> _Worker:
        if self._worker is None or not self._worker.server.done():
            raise ServerError("the server is not running")
        return self._worker


class _Worker(threading.Thread):
    def __init__(self, config: OpcUaConfig) -> None:
        super().__init__(name="fieldbridge-opcua", daemon=True)
        self.server: Future[OpcUaServer] = Future()
        self.stopping: Future[None] = Future()
        self.stopped: Future[None] = Future()
        self._config = config

    def run(self) -> None:
        try:
            asyncio.run(self._serve())
        finally:
            self.stopped.set_result(None)

    async def submit(self, work: Coroutine[Any, Any, None]) -> None:
        await _outcome(asyncio.run_coroutine_threadsafe(work, self._loop))

    async def _serve(self) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            # Here, since importing asyncua takes a second or more.
            from fieldbridge_opcua.server import OpcUaServer

            server = OpcUaServer(self._config)
            await server.start()
        except Exception as error:
            self.server.set_exception(error)
            return
        self.server.set_result(server)
        await asyncio.wrap_future(self.stopping)
        await server.stop()


async def _outcome(future: Future[Any]) -> Any:
    """Wait for the other thread. A caller that is cancelled does not leave it half done."""
    return await asyncio.shield(asyncio.wrap_future(future))
