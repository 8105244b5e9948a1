"""The bus: one port, one transaction at a time, and no answer taken for another."""

from fieldbridge.bus.bus import Bus
from fieldbridge.bus.counters import Counters
from fieldbridge.bus.station import Poll, Station
from fieldbridge.bus.trace import Frame

__all__ = ["Bus", "Counters", "Frame", "Poll", "Station"]
