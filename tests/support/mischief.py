"""Every fault that the bus promises to survive, and a run that counts what it then gets wrong."""

import asyncio
import random
from collections import Counter
from dataclasses import dataclass, field

from fieldbridge.config import BusConfig, DeviceConfig, SiteConfig
from fieldbridge.faults import Outcome, WriteError
from fieldbridge.profile import Framing, Point, Profile
from fieldbridge.site import Site
from fieldbridge.state import Quality
from tests.support.far_end import FarEnd

LINES = [
    ("serial", "rtu"),
    ("serial", "ascii"),
    ("serial", "dialect"),
    ("rtu+tcp", "rtu"),
    ("rtu+tcp", "ascii"),
    ("rtu+tcp", "dialect"),
    ("tcp", "rtu"),
    ("tcp", "dialect"),
]
# Far apart, so that each takes a request of its own, and all their replies look alike.
REGISTERS = {"a": 0x0103, "b": 0x0200, "c": 0x0400}


def profile_for(framing="rtu", **settings):
    points = {name: Point(name=name, register=at, writable=True) for name, at in REGISTERS.items()}
    dialect = "displacement_sensor" if framing == "dialect" else "standard"
    return Profile(**{"name": "test", "points": points, "dialect": dialect, **settings})


def site_on(far, *, devices=1, profile=None, interval=1, poll=True, **settings):
    """A site with devices d1, d2, … at addresses 1, 2, … on the far end's line."""
    configs = tuple(
        DeviceConfig(
            name=f"d{address}",
            profile=profile or profile_for(far.framing),
            address=address,
            poll_interval=interval,
            framing=Framing.ASCII if far.framing == "ascii" else Framing.RTU,
        )
        for address in range(1, devices + 1)
    )
    return Site(SiteConfig(buses=(BusConfig(url=far.url, devices=configs, **settings),)), poll=poll)


def request_lost(asked, chance, timeout):
    pass


def reply_lost(asked, chance, timeout):
    asked.carry_out()


def late(asked, chance, timeout):
    asked.send(asked.reply(), timeout * chance.uniform(1.05, 1.8))


def late_under_the_next_number(asked, chance, timeout):
    pdu = asked.carry_out()
    asyncio.get_running_loop().call_later(
        timeout * chance.uniform(1.05, 1.8),
        lambda: asked.send(asked.far.asked[-1].wrap(pdu, asked.address)),
    )


def late_refusal(asked, chance, timeout):
    asked.send(asked.refusal(0x04), timeout * chance.uniform(1.05, 1.8))


def noise_before(asked, chance, timeout):
    asked.send(chance.choice([b"\0", b"\xff", b"\0\0\xff", asked.frame[:1]]) + asked.reply())


def noise_after(asked, chance, timeout):
    asked.send(asked.reply() + chance.choice([b"\0", b"\xff\xfe"]))


def in_pieces(asked, chance, timeout):
    reply = asked.reply()
    cut = chance.randrange(1, len(reply))
    asked.send(reply[:cut])
    asked.send(reply[cut:], timeout * chance.uniform(0.05, 0.6))


def bit_flipped(asked, chance, timeout):
    reply = bytearray(asked.reply())
    # Modbus TCP has no checksum, so there only its header and the PDU's form can show damage.
    checked = 8 if asked.far.transport == "tcp" else len(reply)
    reply[chance.randrange(checked)] ^= 1 << chance.randrange(7)
    asked.send(bytes(reply))


def cut_short(asked, chance, timeout):
    reply = asked.reply()
    asked.send(reply[: chance.randrange(1, len(reply))])


def twice(asked, chance, timeout):
    asked.send(2 * asked.reply())


def wrong_answer(asked, chance, timeout):
    """Another register's acknowledgement, or more registers than were asked for."""
    if asked.is_write:
        size = 3 if asked.far.framing == "dialect" and asked.function == 0x06 else 5
        asked.send(asked.wrap(asked.pdu[:1] + b"\x77\x77" + asked.pdu[3:size]))
    else:
        asked.send(asked.wrap(bytes([asked.function, 4]) + b"\xde\xad\xbe\xef"))


def wrong_address(asked, chance, timeout):
    pdu = asked.pdu[:5] if asked.is_write else bytes([asked.function, 2]) + b"\xde\xad"
    asked.send(asked.wrap(pdu, address=99))


def refused(asked, chance, timeout):
    asked.send(asked.refusal(chance.choice([0x03, 0x04, 0x06])))


def gateway_gives_up(asked, chance, timeout):
    asked.send(asked.wrap(bytes([asked.function | 0x80, 0x0B])))
    late_under_the_next_number(asked, chance, timeout)


def hung_up(asked, chance, timeout):
    late(asked, chance, timeout)
    asked.far.hang_up()


FAULTS = [
    request_lost,
    reply_lost,
    late,
    late_under_the_next_number,
    late_refusal,
    noise_before,
    noise_after,
    in_pieces,
    bit_flipped,
    cut_short,
    twice,
    wrong_answer,
    wrong_address,
    refused,
    gateway_gives_up,
    hung_up,
]


@dataclass
class Tally:
    transactions: int = 0
    faults: int = 0
    good_values: int = 0
    wrong_values: int = 0
    writes: dict = field(default_factory=lambda: dict.fromkeys(Outcome, 0))
    false_confirmations: int = 0
    """Done, but missing at the device."""
    false_denials: int = 0
    """Refused or not sent, but carried out; or carried out twice."""


async def torment(line, faults, *, echo=False, function=0x06, devices=3, timeout=0.1, seed=0):
    """Poll and write while each request in turn meets the next of `faults` (None for no fault).

    Each read finds a number that its register never held before, so that a value is right only
    if it is the answer to that very request.
    """
    tally, chance, faults = Tally(), random.Random(seed), iter(faults)
    finished = asyncio.Event()
    served = {}

    def serve(asked):
        fault = next(faults, finished)
        if fault is finished:
            finished.set()
            fault = None
        tally.transactions += 1
        tally.faults += fault is not None
        if not asked.is_write:
            number = served[asked.address, asked.register] = tally.transactions % 0xD000
            far.registers[asked.address][asked.register] = number
        if fault:
            fault(asked, chance, timeout)
        else:
            asked.answer()

    def check(device, change):
        for name, reading in change.readings.items():
            if reading.quality is Quality.GOOD:
                tally.good_values += 1
                tally.wrong_values += (
                    reading.value != served[device.config.address, REGISTERS[name]]
                )

    async def write_on(device):
        value = 0
        while not finished.is_set():
            name, value = chance.choice(list(REGISTERS)), value + 1
            ended = await outcome(device.write(name, value))
            outcomes[device.config.address, REGISTERS[name], value] = ended
            await asyncio.sleep(timeout * (ended is Outcome.NOT_SENT or chance.choice([0, 0.05])))

    outcomes = {}
    with FarEnd(*line) as far:
        far.echo, far.otherwise, far.turnaround = echo and line[0] != "tcp", serve, 0
        profile = profile_for(far.framing, write_function=function)
        settings = {"timeout": timeout, "baudrate": 115200, "interval": 0}
        async with site_on(far, devices=devices, profile=profile, **settings) as site:
            for device in site.devices.values():
                device.subscribe(lambda change, device=device: check(device, change))
            await asyncio.gather(*map(write_on, list(site.devices.values())[:2]))
    carried_out = Counter(far.written)
    for write, ended in outcomes.items():
        tally.writes[ended] += 1
        tally.false_confirmations += ended is Outcome.DONE and not carried_out[write]
        allowed = ended in (Outcome.DONE, Outcome.UNCONFIRMED)
        tally.false_denials += carried_out[write] > allowed
    return tally


async def outcome(write):
    """How a write ends."""
    try:
        await write
    except WriteError as error:
        return error.outcome
    return Outcome.DONE
