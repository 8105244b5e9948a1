"""Units as OPC UA names them: by their code in UNECE Recommendation 20 (Part 8, 5.6.3)."""

from asyncua import ua

_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_UNITS = {
    "%": ("P1", "percent"),
    "°": ("DD", "degree"),
    "A": ("AMP", "ampere"),
    "mA": ("4K", "milliampere"),
    "V": ("VLT", "volt"),
    "mV": ("2Z", "millivolt"),
    "kV": ("KVT", "kilovolt"),
    "Ω": ("OHM", "ohm"),
    "W": ("WTT", "watt"),
    "kW": ("KWT", "kilowatt"),
    "MW": ("MAW", "megawatt"),
    "VA": ("D46", "volt-ampere"),
    "kVA": ("KVA", "kilovolt-ampere"),
    "var": ("D44", "var"),
    "kvar": ("KVR", "kilovar"),
    "Wh": ("WHR", "watt hour"),
    "kWh": ("KWH", "kilowatt hour"),
    "MWh": ("MWH", "megawatt hour"),
    "Ah": ("AMH", "ampere hour"),
    "Hz": ("HTZ", "hertz"),
    "kHz": ("KHZ", "kilohertz"),
    "rpm": ("RPM", "revolutions per minute"),
    "°C": ("CEL", "degree Celsius"),
    "°F": ("FAH", "degree Fahrenheit"),
    "K": ("KEL", "kelvin"),
    "Pa": ("PAL", "pascal"),
    "hPa": ("A97", "hectopascal"),
    "kPa": ("KPA", "kilopascal"),
    "MPa": ("MPA", "megapascal"),
    "bar": ("BAR", "bar"),
    "mbar": ("MBR", "millibar"),
    "µm": ("4H", "micrometre"),
    "mm": ("MMT", "millimetre"),
    "cm": ("CMT", "centimetre"),
    "m": ("MTR", "metre"),
    "m/s": ("MTS", "metre per second"),
    "mm/s": ("C16", "millimetre per second"),
    "L": ("LTR", "litre"),
    "m³": ("MTQ", "cubic metre"),
    "L/min": ("L2", "litre per minute"),
    "m³/h": ("MQH", "cubic metre per hour"),
    "g": ("GRM", "gram"),
    "kg": ("KGM", "kilogram"),
    "N": ("NEW", "newton"),
    "Nm": ("NU", "newton metre"),
    "ms": ("C26", "millisecond"),
    "s": ("SEC", "second"),
    "min": ("MIN", "minute"),
    "h": ("HUR", "hour"),
    "d": ("DAY", "day"),
    "lx": ("LUX", "lux"),
    "ppm": ("59", "part per million"),
}


def engineering_units(symbol: str) -> ua.EUInformation:
    """A unit that is not listed keeps its symbol, and has the number that means "none"."""
    code, name = _UNITS.get(symbol, (None, symbol))
    number = int.from_bytes(code.encode()) if code else -1
    return ua.EUInformation(_UNECE, number, ua.LocalizedText(symbol), ua.LocalizedText(name))
