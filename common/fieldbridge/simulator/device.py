"""A simulated device: the registers that its profile declares, and what tests do to it."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from fieldbridge.codec import decode, encode, limits, pack, unpack
from fieldbridge.config import DeviceConfig
from fieldbridge.faults import UnknownNameError, did_you_mean
from fieldbridge.profile import Check, DataType, Parity, Point, Table, Value
from fieldbridge.simulator import plausible
from fieldbridge.simulator.refusals import Cause, RefusalError, code_for
from fieldbridge.simulator.settings import Settings

Cell = tuple[Table, int]
LOGGED_WRITES = 1000
_READ_FUNCTIONS = {Table.COIL: 0x01, Table.DISCRETE: 0x02, Table.HOLDING: 0x03, Table.INPUT: 0x04}


class SimulatedDevice:
    """The basic simulation, which follows from the points. Behaviours override its last methods.

    Nothing ticks: what has happened since the last look is worked out from the clock.
    """

    codes: ClassVar[Mapping[Cause, int]] = {}
    """Where the kinds in the profile do not settle an exception code."""
    broadcast: ClassVar[int] = 0
    max_write: ClassVar[int] = 123

    def __init__(self, config: DeviceConfig, clock: Callable[[], float]) -> None:
        self.config = config
        self.profile = profile = config.profile
        self.settings = Settings(profile, config.address)
        self.silent = False
        self.writes: list[tuple[int, bytes]] = []
        """The register and data of the last writes that it accepted."""
        self.busy_until = -math.inf
        """It is deaf until then, and only then sends the reply that it owes."""
        self._clock = clock
        self._born = clock()
        self._words: dict[Cell, int] = {}
        self._pinned: set[Cell] = set()
        self._injected: dict[str | None, int] = {}
        self._waves: dict[Cell, tuple[Point, plausible.Wave]] = {}
        self._writers: dict[Cell, list[Point]] = {}
        self._readable = {
            (table, register)
            for table, spans in profile.readable.items()
            for span in spans
            for register in span
        }
        for point in profile.points.values():
            self._declare(point)
        for register in self.settings.registers:
            self._readable.add((Table.HOLDING, register))
            self._writers.setdefault((Table.HOLDING, register), [])
        if profile.commissioning.factory_reset:
            self._writers.setdefault((Table.HOLDING, profile.commissioning.factory_reset[0]), [])
        if profile.simulation is None:
            for check in profile.fingerprint:
                self._satisfy(check)
        self.functions = self._supported_functions()
        self.set_up()

    # What tests and demonstrations do to it.

    @property
    def address(self) -> int:
        """The address that it answers at now."""
        return int(self.settings.active["address"])

    def tune(self, baudrate: int, parity: Parity = Parity.NONE) -> None:
        """Give it line settings of its own, so that it is deaf to a master at any others."""
        self.settings.adopt({"baudrate": baudrate, "parity": parity})

    def get(self, name: str) -> Value | None:
        """A point's value now. A write-only point has what was last written."""
        point = self._point(name)
        self._refresh(_cells(point))
        return decode(point, self._data(point))

    def set(self, name: str, value: Value) -> None:
        """Change a point as from the keypad, in or out of range. A read-only one then stays so."""
        point = self._point(name)
        self.advance(self._clock())
        self._put(point, value)
        if point.writable:
            self._took(_cells(point))
        else:
            self._pinned.update(_cells(point))

    def release(self, name: str) -> None:
        """Let a point that was set vary again."""
        self._pinned.difference_update(_cells(self._point(name)))

    def inject(self, code: int | None, point: str | None = None) -> None:
        """Refuse with a code: every request, or those that touch a point. None ends that."""
        if point is not None:
            self._point(point)
        if code is not None:
            if not 0 <= code <= 0xFF:
                raise ValueError(f"an exception code is 0 to 255, not {code}")
            self._injected[point] = code
        elif point is None:
            self._injected.clear()
        else:
            self._injected.pop(point, None)

    def lack(self, *names: str) -> None:
        """Make it a model that does not have these points' registers."""
        for cell in [cell for name in names for cell in _cells(self._point(name))]:
            self._readable.discard(cell)
            self._writers.pop(cell, None)

    def power_cycle(self) -> None:
        """Switch it off and on. Saved line settings take effect, and unsaved ones are lost."""
        self.advance(self._clock())
        self.settings.power_cycle()
        self.busy_until = -math.inf
        self.power_up(self._clock())

    # What a master does to it.

    def read(self, table: Table, register: int, count: int) -> list[int]:
        cells = [(table, each) for each in range(register, register + count)]
        self._refuse_injected(cells)
        if not self._readable.issuperset(cells):
            known = cells[0] in self._readable
            raise RefusalError(Cause.LATER_REGISTER if known else Cause.FIRST_REGISTER)
        self._refresh(cells)
        return [self._words.get(cell, 0) for cell in cells]

    def write(self, table: Table, register: int, words: Sequence[int]) -> None:
        """Take all of the registers, or refuse and take none."""
        new = {(table, register + place): word for place, word in enumerate(words)}
        self._refuse_injected(list(new))
        for place, cell in enumerate(new):
            if cell not in self._writers:
                missing = Cause.LATER_REGISTER if place else Cause.FIRST_REGISTER
                raise RefusalError(Cause.READ_ONLY if cell in self._readable else missing)
        self.advance(self._clock())
        changes: dict[str, Value] = {}
        for cell, word in new.items():
            self._refuse_out_of_range(self._writers[cell], new)
            if table is Table.HOLDING:
                changes |= self.settings.changes(cell[1], word)
        self._words |= new
        self.writes.append((register, struct.pack(f">{len(words)}H", *words)))
        del self.writes[:-LOGGED_WRITES]
        if changes:
            self.settings.write(changes)
        self._took(list(new))

    def loop_back(self, subfunction: int) -> None:
        self._refuse_injected([])

    def exception_code(self, reason: Cause | int, writing: bool) -> int | None:
        if isinstance(reason, int):
            return reason
        exceptions = self.profile.write_exceptions if writing else self.profile.read_exceptions
        return self.codes.get(reason) or code_for(reason, exceptions)

    # For behaviours, which go by the manuals' register numbers and so test the profiles.

    def word(self, register: int) -> int:
        return self._words.get((Table.HOLDING, register), 0)

    def show(self, register: int, number: float) -> None:
        """Put a number into a holding register, unless a test has set that."""
        cell = (Table.HOLDING, register)
        self._waves.pop(cell, None)
        if cell not in self._pinned:
            self._words[cell] = round(number) & 0xFFFF

    def show_text(self, register: int, count: int, text: bytes) -> None:
        for place, word in enumerate(struct.unpack(f">{count}H", text.ljust(2 * count, b"\0"))):
            self.show(register + place, word)

    def set_up(self) -> None:
        """Fill the registers of a new device."""

    def power_up(self, now: float) -> None:
        """Forget what a power cycle loses."""

    def advance(self, now: float) -> None:
        """Bring the registers up to the present."""

    def written(self, register: int, now: float) -> None:
        """Act on a holding register's new content."""

    def _point(self, name: str) -> Point:
        if name not in self.profile.points:
            hint = did_you_mean(name, self.profile.points)
            raise UnknownNameError(f'device "{self.config.name}" has no point "{name}"{hint}')
        return self.profile.points[name]

    def _declare(self, point: Point) -> None:
        if point.writable:
            for cell in _cells(point):
                self._writers.setdefault(cell, []).append(point)
        if not point.readable:
            return
        self._readable.update(_cells(point))
        if plausible.varies(point):
            wave = plausible.wave(self.profile, point, self.config.name)
            self._waves |= dict.fromkeys(_cells(point), (point, wave))
        else:
            self._put(point, plausible.resting_value(self.profile, point))

    def _satisfy(self, check: Check) -> None:
        """Answer one read of the fingerprint as the real model does."""
        if check.refused is not None:
            return
        point = Point(
            name="", register=check.register, table=check.table, count=check.count, bits=check.bits
        )
        cells = _cells(point)
        self._readable.update(cells)
        self._refresh(cells)
        number = int(unpack(point, self._data(point)))
        if check.text is not None:
            self._store(point, check.text.encode().ljust(2 * check.count, b"\0"))
            return
        if check.is_address:
            number = self.address
        elif check.values and number not in check.values:
            number = min(check.values)
        elif check.min is not None and number < check.min:
            number = check.min
        elif check.max is not None and number > check.max:
            number = check.max
        else:
            return
        self._store(point, pack(point, number, self._data(point)))
        self._pinned.update(cells)

    def _supported_functions(self) -> frozenset[int]:
        functions = {_READ_FUNCTIONS[table] for table, _ in self._readable}
        tables = {table for table, _ in self._writers}
        if Table.COIL in tables:
            functions |= {0x05, 0x0F}
        if Table.HOLDING in tables:
            functions |= {0x10, self.profile.write_function}
            functions.add(self.profile.commissioning.function or 0x10)
        return frozenset(functions)

    def _refresh(self, cells: Sequence[Cell]) -> None:
        now = self._clock()
        self.advance(now)
        for cell in cells:
            if cell in self._waves and cell not in self._pinned:
                point, wave = self._waves[cell]
                self._put(point, wave.at(now - self._born))
            if cell[1] in self.settings.registers and cell[0] is Table.HOLDING:
                self._words[cell] = self.settings.word(cell[1], self.word(cell[1]))

    def _data(self, point: Point, new: Mapping[Cell, int] | None = None) -> bytes:
        words = [(new or {}).get(cell, self._words.get(cell, 0)) for cell in _cells(point)]
        return struct.pack(f">{point.count}H", *words)

    def _store(self, point: Point, data: bytes) -> None:
        self._words.update(
            zip(_cells(point), struct.unpack_from(f">{point.count}H", data), strict=True)
        )

    def _put(self, point: Point, value: Value) -> None:
        if isinstance(value, str):
            numbers = [number for number, name in point.enum.items() if name == value]
            current = self._data(point)
            self._store(
                point, pack(point, numbers[0], current) if numbers else encode(point, value)
            )
            return
        number = (value - point.offset) / point.scale if point.is_analogue else value
        whole = not point.type.startswith("float")
        self._store(point, pack(point, round(number) if whole else number, self._data(point)))

    def _refuse_injected(self, cells: Sequence[Cell]) -> None:
        for name, code in list(self._injected.items()):
            if name is None or any(cell in cells for cell in _cells(self._point(name))):
                raise RefusalError(code)

    def _refuse_out_of_range(self, points: Sequence[Point], new: Mapping[Cell, int]) -> None:
        """Points with the same bits are alternatives: a raw word, and the actions that write it."""
        fields: dict[tuple[int, int] | None, bool] = {}
        for point in points:
            data = self._data(point, new)
            kept = point.bits is not None and unpack(point, data) == unpack(
                point, self._data(point)
            )
            fields[point.bits] = fields.get(point.bits, False) or kept or _takes(point, data)
        if not all(fields.values()):
            raise RefusalError(Cause.VALUE)

    def _took(self, cells: Sequence[Cell]) -> None:
        commissioning = self.profile.commissioning
        save = self.profile.points.get(commissioning.save or "")
        if save and _cells(save)[0] in cells and _takes(save, self._data(save)):
            self.settings.save()
        for table, register in cells:
            if table is Table.HOLDING:
                if (register, self.word(register)) == commissioning.factory_reset:
                    self.settings.reset()
                self.written(register, self._clock())


def _cells(point: Point) -> list[Cell]:
    return [(point.table, register) for register in range(point.register, point.end)]


def _takes(point: Point, data: bytes) -> bool:
    if point.is_action:
        return unpack(point, data) == point.action
    if point.type is DataType.STRING:
        return True
    if point.enum:
        return unpack(point, data) in point.enum
    if point.type is DataType.BOOL:
        return unpack(point, data) in (0, 1)
    value = decode(point, data)
    low, high = limits(point)
    return isinstance(value, int | float) and low <= value <= high
