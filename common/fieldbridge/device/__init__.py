"""A device: a profile at an address, with its readings and alarms."""

from fieldbridge.device.device import Device, offered_points

__all__ = ["Device", "offered_points"]
