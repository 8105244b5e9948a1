"""How the server and its state folder fail. Importing this does not import asyncua."""

from fieldbridge.faults import FieldbridgeError, UnknownNameError


class ServerError(FieldbridgeError):
    """The server, or a change to its users or certificates, cannot work as asked."""


class InputError(ServerError, UnknownNameError):
    """A name, password or fingerprint that the user gave cannot be used."""


class PortError(ServerError):
    """The server cannot listen on its host and port."""
