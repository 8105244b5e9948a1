"""A list of callbacks, none of which can disturb the others or the line."""

import logging
from collections.abc import Callable
from typing import Generic, TypeVar

_LOG = logging.getLogger(__name__)
_Event = TypeVar("_Event")


class Listeners(Generic[_Event]):
    def __init__(self) -> None:
        self._callbacks: dict[object, Callable[[_Event], None]] = {}

    def __bool__(self) -> bool:
        return bool(self._callbacks)

    def add(self, callback: Callable[[_Event], None]) -> Callable[[], None]:
        """Returns the function that removes it again."""
        key = object()
        self._callbacks[key] = callback

        def remove() -> None:
            self._callbacks.pop(key, None)

        return remove

    def tell(self, event: _Event) -> None:
        for callback in tuple(self._callbacks.values()):
            try:
                callback(event)
            except Exception:
                _LOG.exception("A subscriber failed")
