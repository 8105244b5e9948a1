"""A point's readings and writes in OPC UA's types and statuses."""

from asyncua import ua

from fieldbridge.codec import limits
from fieldbridge.faults import Kind, NotWritableError, Outcome, WriteError, WrongTypeError
from fieldbridge.profile import DataType, Point, Rate, Value
from fieldbridge.state import Quality, Reading
from fieldbridge_opcua.stack.nodes import Type
from fieldbridge_opcua.stack.values import NULL, Status, StatusError, sample

_TYPES = {
    DataType.BOOL: Type.Boolean,
    DataType.STRING: Type.String,
    DataType.INT16: Type.Int16,
    DataType.UINT16: Type.UInt16,
    DataType.INT32: Type.Int32,
    DataType.UINT32: Type.UInt32,
    DataType.INT64: Type.Int64,
    DataType.UINT64: Type.UInt64,
}
_NUMBERS = frozenset(Type(number) for number in range(Type.SByte, Type.Double + 1))
_OF_QUALITY = {
    Quality.GOOD: Status.Good,
    Quality.ASSUMED: Status.UncertainSubstituteValue,
    Quality.WAITING: Status.BadWaitingForInitialData,
    Quality.NO_VALUE: Status.BadNoValue,
    Quality.BAD: Status.Bad,
}
_OF_KIND = {
    Kind.ILLEGAL_FUNCTION: Status.BadNotSupported,
    Kind.ILLEGAL_ADDRESS: Status.BadConfigurationError,
    Kind.ILLEGAL_VALUE: Status.BadOutOfRange,
    Kind.DEVICE_FAILURE: Status.BadDeviceFailure,
    Kind.REJECTED: Status.BadInvalidState,
    Kind.BUSY: Status.BadResourceUnavailable,
    Kind.GARBLED: Status.BadCommunicationError,
    Kind.NO_RESPONSE: Status.BadNoCommunication,
    Kind.LINE_DOWN: Status.BadNoCommunication,
}


def variant_type(point: Point) -> ua.VariantType:
    return Type.Double if point.is_analogue else _TYPES[point.type]


def is_number(point: Point) -> bool:
    return not point.enum and variant_type(point) in _NUMBERS


def is_recorded(point: Point) -> bool:
    return point.readable and point.rate is Rate.FAST


def known_range(point: Point) -> tuple[float, float] | None:
    """A count's own width completes a range with one end. A float's would mean nothing."""
    ends = (point.min is not None) + (point.max is not None)
    if not is_number(point) or ends < (2 if point.type.startswith("float") else 1):
        return None
    low, high = limits(point)
    return float(low), float(high)


def to_sample(point: Point, reading: Reading) -> ua.DataValue:
    value = reading.value
    if value is None:
        code = _OF_KIND[reading.fault.kind] if reading.fault else _OF_QUALITY[reading.quality]
        return sample(NULL, code, reading.time)
    if point.enum and isinstance(value, str):
        value = next(number for number, name in point.enum.items() if name == value)
    variant = ua.Variant(value, variant_type(point), None, False)
    return sample(variant, _OF_QUALITY[reading.quality], reading.time)


def from_variant(point: Point, written: ua.Variant) -> Value:
    """Any number does for any other, which Part 4 forbids but SCADA tools count on."""
    expected, given = variant_type(point), written.VariantType
    fits = given == expected or (given in _NUMBERS and expected in _NUMBERS)
    if not fits or written.is_array or not isinstance(written.Value, Value):
        raise StatusError(Status.BadTypeMismatch)
    value: Value = written.Value
    return _as_typed(float(value)) if given == Type.Float else value


def write_status(error: WriteError) -> int:
    if error.outcome is Outcome.UNCONFIRMED:
        return int(Status.BadTimeout)
    if isinstance(error, WrongTypeError):
        return int(Status.BadTypeMismatch)
    if isinstance(error, NotWritableError):
        return int(Status.BadNotWritable)
    return int(_OF_KIND[error.fault.kind])


def _as_typed(single: float) -> float:
    """The Float 0.1 is 0.10000000149, which would pass a limit of 0.1."""
    if single.is_integer():
        return single
    pack = ua.ua_binary.Primitives.Float.pack
    candidates = (float(f"{single:.{digits}g}") for digits in range(1, 10))
    return next((each for each in candidates if pack(each) == pack(single)), single)
