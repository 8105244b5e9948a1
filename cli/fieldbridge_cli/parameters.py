"""Arguments and options that several commands share."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from fieldbridge.config import DeviceConfig
from fieldbridge.faults import FieldbridgeError
from fieldbridge.files import load_site
from fieldbridge_cli.errors import BadInputError


def _devices(context: typer.Context) -> Iterable[DeviceConfig]:
    try:
        site = load_site(Path(context.params["site"]))
    except (FieldbridgeError, KeyError, TypeError):
        return ()
    return (device for bus in site.buses for device in bus.devices)


def complete_device(context: typer.Context) -> list[str]:
    return [device.name for device in _devices(context)]


def complete_point(context: typer.Context) -> list[str]:
    chosen = (each for each in _devices(context) if each.name == context.params.get("device"))
    return [point for device in chosen for point in device.profile.points]


def whole_number(text: str, what: str, lowest: int, highest: int) -> int:
    """A decimal or 0x number. A leading zero never makes it octal."""
    if not re.fullmatch(r"\s*([0-9]{1,20}|0x[0-9a-f]{1,16})\s*", text, re.IGNORECASE):
        raise BadInputError(f'{what} "{text}" is not a whole number, such as 17 or 0x11')
    number = int(text, 16 if "x" in text.lower() else 10)
    if not lowest <= number <= highest:
        raise BadInputError(f"{what} {text} is outside {lowest}-{highest}")
    return number


SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
DeviceName = Annotated[
    str,
    typer.Argument(metavar="DEVICE", help="A device of the site.", autocompletion=complete_device),
]
Url = Annotated[
    str,
    typer.Argument(
        metavar="URL",
        help="A serial port, tcp://HOST:PORT, rtu+tcp://HOST:PORT, or sim:// for the demo's line.",
    ),
]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", help="How long a device may take to start its reply.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Trace = Annotated[bool, typer.Option("--trace", help="Print each frame in hex, with its meaning.")]
