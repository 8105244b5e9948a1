"""Simulated devices that speak real frames: behind `sim://`, on a pseudo-terminal, or on TCP."""

from fieldbridge.simulator.device import SimulatedDevice
from fieldbridge.simulator.port import SimulatedPort
from fieldbridge.simulator.serving import serve_pty, serve_tcp
from fieldbridge.simulator.simulator import BEHAVIOURS, Simulator

__all__ = ["BEHAVIOURS", "SimulatedDevice", "SimulatedPort", "Simulator", "serve_pty", "serve_tcp"]
