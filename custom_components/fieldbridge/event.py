"""Events: an alarm of a device began or ended."""

from homeassistant.components.event import EventEntity
from homeassistant.const import Platform
from homeassistant.core import HomeAssistant, callback
from homeassistant.helpers.entity_platform import AddConfigEntryEntitiesCallback
from homeassistant.helpers.start import async_at_started

from fieldbridge.state import Alarm, Change

from .bus import BusEntry
from .entity import DeviceEntity, add_for_each_device, alarm_attributes
from .feed import Feed

PARALLEL_UPDATES = 0


async def async_setup_entry(
    hass: HomeAssistant, entry: BusEntry, add: AddConfigEntryEntitiesCallback
) -> None:
    add_for_each_device(entry, add, Platform.EVENT, others=lambda feed: [AlarmEvent(feed)])


class AlarmEvent(DeviceEntity, EventEntity):
    _attr_translation_key = "alarm"

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed, "alarm")
        self._attr_event_types = ["began", "ended"]
        self._announcing = False

    async def async_added_to_hass(self) -> None:
        await super().async_added_to_hass()
        # Automations listen only once Home Assistant has started, and a device that is off
        # at that time must still be reported.
        self.async_on_remove(async_at_started(self.hass, self._started))

    @callback
    def _started(self, hass: HomeAssistant) -> None:
        self._announcing = True
        for alarm in self._device.status.alarms:
            self._announce("began", alarm)

    @callback
    def _changed(self, change: Change) -> None:
        if self._announcing:
            for alarm in change.ended:
                self._announce("ended", alarm)
            for alarm in change.began:
                self._announce("began", alarm)

    def _announce(self, event_type: str, alarm: Alarm) -> None:
        self._trigger_event(event_type, {"summary": str(alarm)} | alarm_attributes(alarm))
        self.async_write_ha_state()
