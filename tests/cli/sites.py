"""Site files for the command's tests."""

import json
from contextlib import asynccontextmanager

from tests.common.commissioning.line import url_of


def write_site(folder, url, devices, timeout=0.2, more_buses=()):
    entries = [
        {
            "name": each.name,
            "profile": each.profile.name,
            "address": each.address,
            "framing": each.framing,
            "options": dict(each.options),
            "poll_interval": 0.1,
        }
        for each in devices
    ]
    buses = [{"url": url, "timeout": timeout, "devices": entries}, *more_buses]
    path = folder / "site.yaml"
    path.write_text(json.dumps({"buses": buses, "opcua": {"port": 0}}, indent=1))
    return path


@asynccontextmanager
async def site_for(line, folder, over="serial", **keys):
    """Serve the line, and give a site file that lists its devices."""
    async with url_of(line, over) as url:
        yield write_site(folder, url, [each.config for each in line.devices.values()], **keys)
