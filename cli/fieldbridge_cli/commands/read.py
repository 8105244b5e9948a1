from collections import defaultdict
from typing import Annotated

import typer

from fieldbridge.config import SiteConfig
from fieldbridge.device import Device
from fieldbridge.faults import Fault, Kind
from fieldbridge.files import load_site
from fieldbridge.state import Reading
from fieldbridge_cli.errors import FAILED
from fieldbridge_cli.lines import open_device
from fieldbridge_cli.output import show_json, show_table, tell
from fieldbridge_cli.parameters import AsJson, DeviceName, SitePath, Trace, complete_point
from fieldbridge_cli.running import run
from fieldbridge_cli.values import reading_text

_NAMED_IN_A_MESSAGE = 4


def read(
    site: SitePath,
    device: DeviceName,
    points: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POINT]...",
            help="Default: all that can be read.",
            autocompletion=complete_point,
        ),
    ] = None,
    as_json: AsJson = False,
    trace: Trace = False,
) -> None:
    """Read a device's points once."""
    if not run(_read(load_site(site), device, points or [], as_json, trace)):
        raise typer.Exit(FAILED)


async def _read(site: SiteConfig, name: str, points: list[str], as_json: bool, trace: bool) -> bool:
    async with open_device(site, name, trace=trace) as device:
        readings = await device.read(*points)
        if as_json:
            show_json({point: reading.value for point, reading in readings.items()})
        else:
            show_table(
                (point, reading_text(device.point(point), reading))
                for point, reading in readings.items()
            )
        failures = _failures(device, readings, asked_by_name=bool(points))
        for fault, failed in failures.items():
            which = "" if len(failed) == len(readings) > 1 else f"{_some_of(failed)}: "
            tell(f"{name}: {which}{fault}")
        return not failures


def _failures(
    device: Device, readings: dict[str, Reading], *, asked_by_name: bool
) -> dict[Fault, list[str]]:
    failures = defaultdict(list)
    for name, reading in readings.items():
        if fault := reading.fault:
            excused = device.point(name).optional and not asked_by_name
            if not excused or fault.kind is Kind.LINE_DOWN:
                failures[fault].append(name)
    return failures


def _some_of(names: list[str]) -> str:
    more = len(names) - _NAMED_IN_A_MESSAGE
    return ", ".join(names[:_NAMED_IN_A_MESSAGE]) + (f" and {more} more" if more > 0 else "")
