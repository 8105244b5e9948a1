"""A long run with faults on every line, gateways that restart, and clients that vanish."""

import asyncio
import contextlib
import itertools
import random
import statistics
from pathlib import Path

from asyncua import ua

from benchmarks import plant, scada
from benchmarks.children import BenchmarkError
from benchmarks.line import Figures
from fieldbridge.config import Transport

KINDS = [Transport.SERIAL, Transport.RTU_OVER_TCP, *[Transport.TCP] * 3]
DEVICES_A_BUS = 8
EVERYONE = range(len(KINDS) * DEVICES_A_BUS)
CHANGE_PERIOD = 1
FAULT_SHARE = 0.05
SAMPLES = 120
SESSION_TIMEOUT = 30


async def measure(folder: Path, seconds: float) -> Figures:
    """Each level is given as its median in each quarter of the run."""
    subscriber = scada.Subscriber(CHANGE_PERIOD)
    counts = {"restarts": 0, "clients": 0}
    samples: dict[str, list[float]] = {"megabytes": [], "descriptors": [], "tasks": []}
    async with (
        plant.running(folder, KINDS, DEVICES_A_BUS, CHANGE_PERIOD, FAULT_SHARE) as site,
        scada.connected(site.port, site.server) as client,
    ):
        await subscriber.subscribe(client, EVERYONE)
        async with asyncio.TaskGroup() as group:
            pause = min(10, seconds / 4)
            trouble = [
                group.create_task(_restart_gateways(site, pause, counts)),
                group.create_task(_come_and_vanish(site.port, pause / 2, subscriber, counts)),
            ]
            for _ in range(SAMPLES):
                await asyncio.sleep(seconds / SAMPLES)
                usage = site.server.usage()
                samples["megabytes"].append(usage.megabytes)
                samples["descriptors"].append(usage.descriptors)
                samples["tasks"].append(await site.server.call("tasks"))
            for task in trouble:
                task.cancel()
        figures: Figures = {"seconds": seconds, "faults": await site.gateways.call("faults")}
    if not subscriber.values:
        raise BenchmarkError("the clients were shown no value")
    for name, series in samples.items():
        for quarter in range(4):
            own = series[quarter * SAMPLES // 4 : (quarter + 1) * SAMPLES // 4]
            figures[f"{name}_{quarter + 1}"] = statistics.median(own)
    return figures | counts | {"values": subscriber.values, "wrong": subscriber.wrong}


async def _restart_gateways(site: plant.Plant, pause: float, counts: dict[str, int]) -> None:
    chance = random.Random(0)
    for gateway in itertools.cycle(range(1, len(KINDS))):
        await asyncio.sleep(pause)
        await site.gateways.call("switch_off", gateway)
        await asyncio.sleep(chance.uniform(0, pause / 2))
        await site.gateways.call("switch_on", gateway)
        counts["restarts"] += 1


async def _come_and_vanish(
    port: int, stay: float, subscriber: scada.Subscriber, counts: dict[str, int]
) -> None:
    """Of three clients, one says goodbye, one's connection is reset, and one just falls silent."""
    with contextlib.ExitStack() as silent:
        for visit in itertools.count():
            client = scada.client_for(port)
            client.session_timeout = SESSION_TIMEOUT * 1000
            await client.connect()
            try:
                await subscriber.subscribe(client, EVERYONE)
                with contextlib.suppress(ua.UaStatusCodeError):  # the faults hit writes too
                    await scada.write_setpoint(client, visit % len(EVERYONE), visit)
                await asyncio.sleep(stay)
                transport = client.uaclient.protocol.transport
                if visit % 3 == 1:  # a second descriptor keeps the connection open, and unread
                    silent.enter_context(transport.get_extra_info("socket").dup())
                if visit % 3:
                    transport.abort()
                    await asyncio.sleep(0)
            finally:
                await client.disconnect()
            counts["clients"] += 1
