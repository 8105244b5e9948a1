"""A serial port, through pyserial."""

import asyncio
import errno
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from serial import PARITY_EVEN, PARITY_NONE, PARITY_ODD, Serial

from fieldbridge.config import BusConfig
from fieldbridge.ports import PortError
from fieldbridge.profile import Parity

_PARITIES = {Parity.NONE: PARITY_NONE, Parity.EVEN: PARITY_EVEN, Parity.ODD: PARITY_ODD}
_WINDOWS = sys.platform == "win32"


class SerialPort:
    """The event loop watches the port's descriptor. On Windows, which has none, a thread reads."""

    def __init__(self, config: BusConfig, *, threaded: bool = _WINDOWS) -> None:
        self._config = config
        self._threaded = threaded
        self._serial: Serial | None = None
        self._reader: threading.Thread | None = None

    async def open(self, receive: Callable[[bytes], None], lost: Callable[[str], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._receive, self._lost = receive, lost
        opening = self._loop.run_in_executor(None, self._open)
        try:
            serial = self._serial = await asyncio.shield(opening)
        except asyncio.CancelledError:
            # The thread cannot be stopped, and the port that it opens must not stay open.
            with suppress(PortError):
                (await opening).close()
            raise
        if self._threaded:
            self._reader = threading.Thread(target=self._read_on, args=(serial,), daemon=True)
            self._reader.start()
        else:
            self._loop.add_reader(serial.fileno(), self._readable)

    def send(self, frame: bytes) -> None:
        if (serial := self._serial) is None:
            return
        try:
            sent = serial.write(frame) if self._threaded else os.write(serial.fileno(), frame)
        except OSError as error:
            self._fail(serial, str(error))
        else:
            if sent != len(frame):
                self._fail(serial, "the adapter takes no more bytes")

    def drain(self) -> None:
        if not self._threaded:
            self._read()

    def close(self) -> None:
        serial, self._serial = self._serial, None
        if serial is None:
            return
        if self._reader:
            serial.cancel_read()
            self._reader.join(1)
        else:
            self._loop.remove_reader(serial.fileno())
        # A port that is gone fails in many ways, termios.error among them.
        with suppress(Exception):
            if serial.out_waiting:
                serial.reset_output_buffer()
        with suppress(OSError):
            serial.close()

    def _open(self) -> Serial:
        config = self._config
        try:
            serial = Serial(
                config.url,
                config.baudrate,
                config.databits,
                _PARITIES[config.parity],
                config.stopbits,
                exclusive=True,
                write_timeout=0.1,
            )
        except Exception as error:
            raise PortError(_explain(config.url, error)) from error
        # USB adapters otherwise hold received bytes back for up to 16 ms.
        if sys.platform == "linux":
            with suppress(OSError, ValueError):
                serial.set_low_latency_mode(True)
        return serial

    def _readable(self) -> None:
        serial = self._serial
        # An unplugged adapter stays readable and gives nothing, as does an idle port after
        # `drain`. Only the first fails when asked how much is waiting.
        if serial and not self._read():
            try:
                serial.in_waiting  # noqa: B018
            except OSError as error:
                self._fail(serial, str(error))

    def _read(self) -> bool:
        if (serial := self._serial) is None:
            return False
        try:
            data = os.read(serial.fileno(), 4096)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(serial, str(error))
            return False
        if data:
            self._receive(data)
        return bool(data)

    def _read_on(self, serial: Serial) -> None:
        try:
            while self._serial is serial:
                data = serial.read(serial.in_waiting or 1)
                self._loop.call_soon_threadsafe(self._hand_over, serial, data)
        except OSError as error:
            self._loop.call_soon_threadsafe(self._fail, serial, str(error))

    def _hand_over(self, serial: Serial, data: bytes) -> None:
        if data and self._serial is serial:
            self._receive(data)

    def _fail(self, serial: Serial, reason: str) -> None:
        if self._serial is serial:
            self.close()
            self._lost(f"{self._config.url} was lost ({reason}); check the adapter and its cable")


def _explain(path: str, error: Exception) -> str:
    number = getattr(error, "errno", None)
    # Windows reports a port that is in use as "access denied", in the text alone.
    if number in (errno.EAGAIN, errno.EBUSY) or (_WINDOWS and "PermissionError" in str(error)):
        return f"{path} is in use by another program; a line can have only one master"
    if number in (errno.EACCES, errno.EPERM):
        return (
            f"no permission to open {path}; add this user to the port's group, usually with "
            "`sudo usermod -aG dialout $USER`, and log in again"
        )
    if number == errno.ENOENT or "FileNotFoundError" in str(error):
        return f"{path} does not exist; check that the adapter is plugged in, and its name"
    return f"cannot open {path} as a serial port with these settings: {error}"
