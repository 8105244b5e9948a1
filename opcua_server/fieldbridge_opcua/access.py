"""Who gets in: client certificates, logins, and the brake on guessing."""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

from fieldbridge.config import Anonymous
from fieldbridge_opcua.errors import ServerError
from fieldbridge_opcua.trust import TrustStore, fingerprint_of
from fieldbridge_opcua.users import MAX_NAME, Role, User, Users

_log = logging.getLogger(__name__)

FIRST_DELAY = 0.25
LONGEST_DELAY = 2.0
"""Short of clients' timeouts, so that the right password always gets through."""
FAILURES_COUNT_FOR = 300.0


@dataclass(frozen=True, slots=True)
class Identity:
    role: Role
    user: User | None = None

    @property
    def operates(self) -> bool:
        return self.role is Role.OPERATOR

    def __str__(self) -> str:
        return self.user.name if self.user else "anonymous"


class Access:
    def __init__(self, state_dir: Path, anonymous: Anonymous) -> None:
        self.users = Users(state_dir)
        self.certificates = TrustStore(state_dir)
        roles = {Anonymous.READ: Role.VIEWER, Anonymous.WRITE: Role.OPERATOR}
        self.anonymous = Identity(roles[anonymous]) if anonymous in roles else None
        self._failures: deque[tuple[float, str]] = deque(maxlen=1000)
        self._turns: WeakValueDictionary[tuple[str, ...], asyncio.Lock] = WeakValueDictionary()

    def trusts(self, certificate: bytes, address: str) -> bool:
        """Whether a client's certificate is accepted. An unknown one is kept for review."""
        try:
            if certificate in self.certificates.accepted():
                return True
            if path := self.certificates.reject(certificate):
                _log.warning(
                    "Rejected the unknown certificate %s from %s. To accept it, run "
                    "`fieldbridge trust`, use the server's options in Home Assistant, "
                    "or move %s into the folder `trusted` beside its own",
                    fingerprint_of(certificate),
                    address,
                    path,
                )
        except ServerError as error:
            _log.error("Cannot check the certificate from %s: %s", address, error)
        return False

    async def log_in(self, name: str, password: str, address: str) -> Identity | None:
        """Failures slow down their address and lock no account, so nobody can be shut out."""
        # Attempts take turns, or many connections would sit out their delays side by side.
        async with self._turn(address, name):
            await asyncio.sleep(self.delay(address))
            try:
                # By address first, so that one address holds one place in the common queue.
                async with self._turn(address), self._turn():
                    user = await asyncio.to_thread(self.users.verify, name, password)
            except ServerError as error:
                _log.error("Nobody can log in: %s", error)
                return None
            if user is None:
                self._failures.append((time.monotonic(), address))
                _log.warning("Refused the login of %r from %s", name[:MAX_NAME], address)
                return None
        return Identity(user.role, user)

    def delay(self, address: str) -> float:
        """Seconds that the next login from this address waits."""
        since = time.monotonic() - FAILURES_COUNT_FOR
        failures = sum(when > since and who == address for when, who in self._failures)
        return min(FIRST_DELAY * 2.0 ** (failures - 1), LONGEST_DELAY) if failures else 0

    def _turn(self, *queue: str) -> asyncio.Lock:
        return self._turns.setdefault(queue, asyncio.Lock())
