"""Switches: writable points that are on or off, and start no motor."""

from typing import Any

from homeassistant.components.switch import SwitchEntity
from homeassistant.const import Platform
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddConfigEntryEntitiesCallback

from .bus import BusEntry
from .entity import PointEntity, add_for_each_device

PARALLEL_UPDATES = 0


async def async_setup_entry(
    hass: HomeAssistant, entry: BusEntry, add: AddConfigEntryEntitiesCallback
) -> None:
    add_for_each_device(entry, add, Platform.SWITCH, PointSwitch)


class PointSwitch(PointEntity, SwitchEntity):
    @property
    def is_on(self) -> bool | None:
        return None if self._value is None else bool(self._value)

    async def async_turn_on(self, **kwargs: Any) -> None:
        await self._write(True)

    async def async_turn_off(self, **kwargs: Any) -> None:
        await self._write(False)
