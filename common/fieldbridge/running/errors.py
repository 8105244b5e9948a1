"""How an output and the state folder fail."""

from fieldbridge.faults import FieldbridgeError, UnknownNameError


class ServerError(FieldbridgeError):
    """An output, or a change to the users or certificates, cannot work as asked."""


class InputError(ServerError, UnknownNameError):
    """A name, password or fingerprint that the user gave cannot be used."""


class PortError(ServerError):
    """An output cannot listen on its host and port."""
