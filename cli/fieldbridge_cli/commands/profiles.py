from typing import Annotated

import typer

from fieldbridge.files import builtin_profiles, load_profile
from fieldbridge.profile import Point, Profile
from fieldbridge_cli.output import show, show_table


def profiles(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="A built-in profile, or the path of your own.",
            autocompletion=lambda: list(builtin_profiles()),
        ),
    ] = None,
) -> None:
    """List the built-in profiles, or one profile's points."""
    if name is None:
        rows = [(each.name, _model(each), _factory(each)) for each in builtin_profiles().values()]
        show_table([("PROFILE", "DEVICE", "SHIPPED WITH"), *rows])
        return
    profile = load_profile(name)
    show(f"{profile.name}: {_model(profile)}")
    for option in profile.options.values():
        default = "required" if option.default is None else f"default {option.default:g}"
        show(f"Option {option.name} ({default}): {option.description or option.label}")
    show()
    heading = ("POINT", "REGISTER", "TYPE", "ACCESS", "EVIDENCE", "VALUES")
    show_table([heading, *map(_row, profile.points.values())])
    if any(point.unverified for point in profile.points.values()):
        show()
        show("* Writing it needs unverified_controls: true in the site file.")


def _model(profile: Profile) -> str:
    return f"{profile.manufacturer} {profile.model}".strip()


def _factory(profile: Profile) -> str:
    factory = profile.factory
    known = [
        f"address {factory.address}" if factory.address else "",
        f"{factory.baudrate} baud {factory.framing.upper()}" if factory.baudrate else "",
    ]
    return ", ".join(filter(None, known)) or "unknown"


def _row(point: Point) -> tuple[str, ...]:
    if point.is_action:
        access = "stop" if point.stop else "action"
    else:
        access = "r" * point.readable + "w" * point.writable
    bits = " bits {}-{}".format(*point.bits) if point.bits else ""
    return (
        point.name,
        f"{point.table} 0x{point.register:04X}",
        point.type + bits,
        access + "*" * point.unverified,
        point.evidence,
        _values(point),
    )


def _values(point: Point) -> str:
    if point.enum:
        return ", ".join(point.enum.values())
    limits = [
        f"{word} {point.formulas.get(key) or format(limit, 'g')}"
        for word, key, limit in (("from", "min", point.min), ("to", "max", point.max))
        if limit is not None
    ]
    scale = [f"({point.formulas['scale']} a count)"] if "scale" in point.formulas else []
    return " ".join([*limits, point.unit or ("raw" if point.raw else ""), *scale])
