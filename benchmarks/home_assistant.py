"""A real Home Assistant as the line's master: with our integration, or with its own Modbus one."""

import asyncio
import contextlib
import json
import shutil
import subprocess
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

import yaml

from benchmarks import meters
from benchmarks.children import ROOT, BenchmarkError, Child, child
from benchmarks.line import Master, Starter
from benchmarks.wire import DEVICES

_NAMES = [meters.name_of(meter) for meter in range(DEVICES)]


@contextlib.asynccontextmanager
async def fieldbridge(folder: Path, port: str, baudrate: int) -> AsyncIterator[Master]:
    """The release zip, with the entries that its set-up forms would store."""
    await _script("build-integration", "--output", str(folder / "fieldbridge.zip"))
    shutil.unpack_archive(folder / "fieldbridge.zip", folder / "custom_components/fieldbridge")
    (folder / "fieldbridge/profiles").mkdir(parents=True)
    shutil.copy(folder / "meter.yaml", folder / "fieldbridge/profiles")
    (folder / ".storage").mkdir()
    (folder / ".storage/core.config_entries").write_text(json.dumps(_entries(port, baudrate)))
    async with _home_assistant(folder, {}) as hass:

        async def write(meter: int, value: int) -> float:
            data = {"entity_id": f"number.{_NAMES[meter]}_setpoint", "value": value}
            return float(await hass.call("act", "number", "set_value", data))

        yield Master(hass, write, has_probe=True)


def own_modbus(looped: bool) -> Starter:
    """One read a device, the least wait that keeps the silence, and a timeout that just suffices.

    Its shortest scan interval is a second. `looped` asks for updates without a pause instead.
    """

    @contextlib.asynccontextmanager
    async def start(folder: Path, port: str, baudrate: int) -> AsyncIterator[Master]:
        block = {"address": 0, "data_type": "uint16", "virtual_count": len(meters.POINTS) - 1}
        hub = {
            "name": "line",
            "type": "serial",
            "method": "rtu",
            "port": port,
            "baudrate": baudrate,
            "bytesize": 8,
            "parity": "N",
            "stopbits": 1,
            "message_wait_milliseconds": 4,
            "timeout": 0.1,
            "sensors": [
                {"name": name, "slave": address, "scan_interval": 0 if looped else 1, **block}
                for address, name in enumerate(_NAMES, start=1)
            ],
        }
        async with _home_assistant(folder, {"modbus": [hub]}) as hass:

            async def write(meter: int, value: int) -> float:
                data = {"hub": "line", "slave": meter + 1, "address": meters.SETPOINT}
                return float(
                    await hass.call("act", "modbus", "write_register", data | {"value": value})
                )

            if looped:
                await hass.call("keep_updating", [f"sensor.{name}" for name in _NAMES])
            yield Master(hass, write, has_probe=True)

    return start


@contextlib.asynccontextmanager
async def _home_assistant(folder: Path, more: Mapping[str, object]) -> AsyncIterator[Child]:
    probe = folder / "custom_components/probe"
    shutil.copytree(ROOT / "benchmarks/probe", probe)
    shutil.copy(ROOT / "benchmarks/children.py", probe)
    (folder / "configuration.yaml").write_text(yaml.safe_dump({"probe": None, **more}))
    hass = Path(await _script("home-assistant"), "bin/hass")
    command = [ROOT / "scripts/isolated", hass, "--config", folder, "--skip-pip"]
    async with child(command, folder=folder) as process:
        async with asyncio.timeout(120):
            await process.call("take_updates")  # answered once it has started
        yield process


async def _script(name: str, *arguments: str) -> str:
    process = await asyncio.create_subprocess_exec(
        ROOT / "scripts" / name, *arguments, stdout=subprocess.PIPE
    )
    output, _ = await process.communicate()
    if process.returncode:
        raise BenchmarkError(f"scripts/{name} failed")
    return output.decode().strip()


def _entries(port: str, baudrate: int) -> dict[str, object]:
    device = {"profile": "profiles/meter", "options": {}, "poll_interval": 0, "framing": "rtu"}
    devices = [
        {
            "subentry_id": name,
            "subentry_type": "device",
            "title": name,
            "unique_id": None,
            "data": {
                "opcua_name": name,
                "address": address,
                "unverified_controls": False,
                **device,
            },
        }
        for address, name in enumerate(_NAMES, start=1)
    ]
    then = "2026-01-01T00:00:00+00:00"
    entry = {
        "entry_id": "line",
        "domain": "fieldbridge",
        "title": "Line",
        "source": "user",
        "version": 1,
        "minor_version": 1,
        "created_at": then,
        "modified_at": then,
        "pref_disable_new_entities": False,
        "pref_disable_polling": False,
        "disabled_by": None,
        "unique_id": None,
        "discovery_keys": {},
        "options": {},
        "subentries": devices,
        "data": {"type": "serial", "device": port, "baudrate": baudrate, "opcua_name": "bus1"},
    }
    return {
        "version": 1,
        "minor_version": 5,
        "key": "core.config_entries",
        "data": {"entries": [entry]},
    }
