"""Standard PDUs, frames and checksums. The only module that imports pymodbus, whose API moves."""

import struct

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from fieldbridge.protocol.requests import Loopback, Read, Request

_PDUS: dict[int, type[ModbusPDU]] = {
    0x01: bit_message.ReadCoilsRequest,
    0x02: bit_message.ReadDiscreteInputsRequest,
    0x03: register_message.ReadHoldingRegistersRequest,
    0x04: register_message.ReadInputRegistersRequest,
    0x05: bit_message.WriteSingleCoilRequest,
    0x06: register_message.WriteSingleRegisterRequest,
    0x0F: bit_message.WriteMultipleCoilsRequest,
    0x10: register_message.WriteMultipleRegistersRequest,
}
_DECODER = DecodePDU(False)
_RTU, _ASCII, _TCP = FramerRTU(_DECODER), FramerAscii(_DECODER), FramerSocket(_DECODER)


def standard_pdu(request: Request) -> bytes:
    function = bytes([request.function])
    if isinstance(request, Loopback):
        return function + request.data
    make = _PDUS[request.function]
    if isinstance(request, Read):
        return function + make(address=request.register, count=request.count).encode()
    registers = list(struct.unpack(f">{request.count}H", request.data))
    bits = [bool(register) for register in registers]
    pdu = make(address=request.register, count=request.count, registers=registers, bits=bits)
    return function + pdu.encode()


def crc(body: bytes) -> bytes:
    return FramerRTU.compute_CRC(body).to_bytes(2)


def lrc(body: bytes) -> int:
    return FramerAscii.compute_LRC(body)


def frame_rtu(address: int, pdu: bytes) -> bytes:
    return _RTU.encode(pdu, address, 0)


def frame_ascii(address: int, pdu: bytes) -> bytes:
    return _ASCII.encode(pdu, address, 0)


def frame_tcp(address: int, pdu: bytes, transaction: int) -> bytes:
    return _TCP.encode(pdu, address, transaction)
