"""A site on OPC UA, for `serve` and `demo`."""

import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fieldbridge.config import SiteConfig
from fieldbridge.site import Site
from fieldbridge_cli.lines import started

_YOUNG_OBJECTS = 10_000


@asynccontextmanager
async def served(config: SiteConfig, *, trace: bool) -> AsyncIterator[tuple[Site, str]]:
    """The running site and its endpoint, once clients find every device there."""
    # asyncua takes seconds to import, which --help and completion must not wait for.
    from fieldbridge_opcua.server import OpcUaServer

    server = OpcUaServer(config.opcua)
    async with started(Site(config), trace=trace) as site:
        try:
            for device in site.devices.values():
                await server.attach(device)
            await server.start()
            # What exists by now lasts as long as the process. In a large site, each search of it
            # for garbage would hold up the polls for a tenth of a second.
            gc.freeze()
            gc.set_threshold(_YOUNG_OBJECTS)
            yield site, server.endpoint
        finally:
            await server.stop()
