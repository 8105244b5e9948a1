from contextlib import suppress
from typing import Annotated

import typer

from fieldbridge.config import SiteConfig
from fieldbridge.files import load_site
from fieldbridge.site import Site
from fieldbridge_cli.lines import find_device, started
from fieldbridge_cli.live import LiveView
from fieldbridge_cli.parameters import SitePath, Trace, complete_device
from fieldbridge_cli.running import run
from fieldbridge_cli.screen import Screen, can_draw


def watch(
    site: SitePath,
    device: Annotated[
        str | None,
        typer.Argument(
            metavar="[DEVICE]",
            help="Show all points of this device, in place of the main points of each.",
            autocompletion=complete_device,
        ),
    ] = None,
    trace: Trace = False,
) -> None:
    """Show live values, alarms and line load."""
    with suppress(KeyboardInterrupt):
        run(_watch(load_site(site), device, str(site), trace))


async def _watch(config: SiteConfig, name: str | None, title: str, trace: bool) -> None:
    if name is not None:
        # Its neighbours are polled too, so that the load is the one that the line will have.
        config = SiteConfig(buses=(find_device(config, name)[0],))
    async with started(Site(config), trace=trace) as site:
        devices = list(site.devices.values()) if name is None else [site.device(name)]
        view = LiveView(devices, every_point=name is not None)
        if can_draw() and not trace:
            await view.draw(Screen("Ctrl-C ends.", prompt=False), title)
        else:
            await view.print_lines()
