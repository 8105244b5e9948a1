"""The example frames in the vendors' manuals, with three misprinted checksums corrected."""

from typing import NamedTuple


class Frame(NamedTuple):
    profile: str
    means: str
    request: bytes | None
    reply: bytes | None


def _wire(text):
    if text is None:
        return None
    return text.encode() + b"\r\n" if text.startswith(":") else bytes.fromhex(text)


FRAMES = [
    Frame(profile, means, _wire(request), _wire(reply))
    for profile, means, request, reply in [
        (
            "dh_gripper",
            "read target_position: 100.0 %",
            "01 03 01 03 00 01 75 F6",
            "01 03 02 03 E8 B8 FA",
        ),
        (
            "dh_gripper",
            "write target_position 100.0 %",
            "01 06 01 03 03 E8 78 88",
            "01 06 01 03 03 E8 78 88",
        ),
        (
            "chenyang_cyctd_s3",
            "read current: 30 A",
            "01 03 00 11 00 01 D4 0F",
            "01 03 02 0B B8 BF 06",
        ),
        (
            "chenyang_cyctd_s3",
            "read settings: address 1, 9600 8N1, CTS3, no filter",
            "01 03 00 20 00 05 84 03",
            "01 03 0A 01 06 43 54 53 33 00 00 00 00 07 54",
        ),
        (
            "chenyang_cyctd_s3",
            "set address 2 and 19200 baud",
            "01 10 00 20 00 01 02 02 07 E1 92",
            "01 10 00 20 00 01 00 03",
        ),
        (
            "chenyang_cyctd_s3",
            "set even parity and two stop bits",
            "01 10 00 23 00 01 02 02 02 21 A2",
            "01 10 00 23 00 01 F0 03",
        ),
        (
            "chenyang_cyctd_s3",
            "write filter_cutoff 65.5 Hz",
            "01 10 00 24 00 01 02 02 8F E0 70",
            "01 10 00 24 00 01 41 C2",
        ),
        ("chenyang_cyctd_s3", "function 04 refused", None, "01 84 01 82 C0"),
        ("chenyang_cyctd_s3", "read outside 0x10-0x2F refused", None, "01 83 02 C0 F1"),
        ("chenyang_cyctd_s3", "read of no registers refused", None, "01 83 03 01 31"),
        ("chenyang_cyctd_s3", "bad write refused", None, "01 90 03 0C 01"),
        (
            "displacement_sensor",
            "read displacement: 23.456 mm",
            "80 03 00 00 00 02 DA 1A",
            "80 03 04 00 00 5B A0 50 73",
        ),
        (
            "displacement_sensor",
            "set address 0x81 (printed as C9 A9)",
            "80 10 10 00 00 01 00 81 CA 9A",
            "80 10 10 00 00 01 1B 18",
        ),
        (
            "displacement_sensor",
            "that write failed with code 04",
            None,
            "80 10 10 00 80 01 04 58 20",
        ),
        (
            "displacement_sensor",
            "shape of a read (printed as 95 CB)",
            "01 03 00 01 00 03 54 0B",
            None,
        ),
        (
            "displacement_sensor",
            "shape of function 06",
            "01 06 00 01 12 34 D5 7D",
            "01 06 00 01 20 19",
        ),
        (
            "displacement_sensor",
            "shape of function 10",
            "01 10 00 01 00 02 12 34 56 78 FE 36",
            "01 10 00 01 00 02 10 08",
        ),
        (
            "eacon_ec6000",
            "read 0x2100-0x2102: 5000, 0, 0 (printed as 90 A6)",
            "01 03 21 00 00 03 0F F7",
            "01 03 06 13 88 00 00 00 00 C3 C9",
        ),
        ("eacon_ec6000", "read refused", None, "01 83 04 40 F3"),
        (
            "eacon_ec6000",
            "shape of a write (0x3000 has no known meaning)",
            "01 06 30 00 13 88 8B 9C",
            "01 06 30 00 13 88 8B 9C",
        ),
        ("eacon_ec6000", "write refused", None, "01 86 01 83 A0"),
        ("eacon_ec6000", "loop-back", "01 08 00 00 13 88 ED 5D", "01 08 00 00 13 88 ED 5D"),
        ("eacon_ec6000", "loop-back refused", None, "01 88 03 06 01"),
        (
            "adlee_ap",
            "read cd22, cd23: 20.00, 30.00",
            "34 03 00 16 00 02 20 6A",
            "34 03 04 07 D0 0B B8 98 FF",
        ),
        ("adlee_ap", "the same in ASCII", ":340300160002B1", ":34030407D00BB82B"),
        (
            "adlee_ap",
            "write frequency_setpoint 60 Hz",
            "34 06 00 00 17 70 82 7B",
            "34 06 00 00 17 70 82 7B",
        ),
        ("adlee_ap", "the same in ASCII", ":3406000017703F", ":3406000017703F"),
        ("adlee_ap", "run", "34 06 00 64 00 01 0C 70", "34 06 00 64 00 01 0C 70"),
        ("adlee_ap", "the same in ASCII", ":34060064000161", ":34060064000161"),
        ("adlee_ap", "loop-back", "34 08 11 22 33 44 54 5B", "34 08 11 22 33 44 54 5B"),
        ("adlee_ap", "the same in ASCII", ":3408112233441A", ":3408112233441A"),
        ("adlee_ap", "500 Hz refused as out of range", "01 06 00 00 C3 50 D9 06", "01 86 02 C3 A1"),
        ("adlee_ap", "the same in ASCII", ":01060000C350E6", ":01860277"),
    ]
]
