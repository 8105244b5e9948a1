"""Names that cannot be used, because two OPC UA nodes would get one NodeId."""

from collections.abc import Iterator, Mapping

from fieldbridge.files.report import quoted
from fieldbridge.profile import Profile

RESERVED_POINTS = frozenset(
    name.lower()
    for name in (
        "Online",
        "ActiveAlarms",
        "DeviceHealth",
        "SerialNumber",
        "HardwareRevision",
        "SoftwareRevision",
        "DeviceRevision",
        "DeviceManual",
        "RevisionCounter",
    )
)
# Points are in lower case, so `model` and `manufacturer` can stand beside these two.
_DEVICE_NODES = RESERVED_POINTS | {"manufacturer", "model"}


def device_collisions(devices: Mapping[str, Profile]) -> Iterator[tuple[str, str]]:
    """Each device whose name, through a dot, reaches into another's nodes, and why."""
    for name, profile in devices.items():
        for at in (at for at, character in enumerate(name) if character == "."):
            owner, rest = name[:at], name[at + 1 :].lower()
            if owner not in devices:
                continue
            taken = devices[owner].points.keys() | _DEVICE_NODES
            ours = [f"{rest}.{point}" for point in (*profile.points, *_DEVICE_NODES)]
            parents = [rest[:end] for end, character in enumerate(rest) if character == "."]
            if clash := next((each for each in (rest, *parents, *ours) if each in taken), None):
                theirs = f"{quoted(clash)} of device {quoted(owner)}"
                yield name, f"its OPC UA nodes would collide with {theirs}; rename one"
