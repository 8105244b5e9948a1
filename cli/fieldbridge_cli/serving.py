"""A site on OPC UA, for `serve` and `demo`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fieldbridge.config import SiteConfig
from fieldbridge.site import Site
from fieldbridge_cli.lines import started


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
            yield site, server.endpoint
        finally:
            await server.stop()
