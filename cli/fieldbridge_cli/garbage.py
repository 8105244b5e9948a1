"""Searching for garbage in short steps, since each search stops the polls.

Python starts a search by the count of objects. In a plant, where each value replaces another, that
lets hundreds of thousands pile up for one search, and then searches them all again and again.
"""

import asyncio
import gc
import sys
import time

_PAUSE = 0.2
_STEPS_A_LOOK = 25
_FEW = 150_000
"""Blocks of memory. Each growth by so many brings a whole search, before garbage makes it long."""
_WITH_FEW, _WITH_MORE = 60.0, 900.0
"""Seconds between whole searches otherwise."""


async def search_in_steps() -> None:
    """In place of Python's own searches. What exists by now is taken to last, and is left out."""
    gc.freeze()
    lasting, searched_at, most = sys.getallocatedblocks(), time.monotonic(), _FEW
    while True:
        for _ in range(_STEPS_A_LOOK):
            await asyncio.sleep(_PAUSE)
            gc.collect(1)
        held, waited = sys.getallocatedblocks() - lasting, time.monotonic() - searched_at
        if held > most or waited > (_WITH_FEW if held < _FEW else _WITH_MORE):
            gc.collect()
            searched_at = time.monotonic()
            most = sys.getallocatedblocks() - lasting + _FEW
