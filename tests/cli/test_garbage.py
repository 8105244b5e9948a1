import asyncio
import gc
import weakref

import pytest

from fieldbridge_cli.garbage import search_in_steps
from tests.support.virtual_time import virtual_time


class Circle:
    def __init__(self):
        self.itself = self


@pytest.mark.parametrize(
    ("lifetime", "others", "kept_for", "gone_within"),
    [(0, 0, 0, 0.5), (1, 0, 50, 20), (1, 200_000, 0, 5), (6, 200_000, 800, 110)],
    ids=["young", "in a small heap", "in a growing heap", "in a large and steady heap"],
)
async def test_circles_are_freed_though_python_does_not_search(
    lifetime, others, kept_for, gone_within
):
    gc.disable()
    with virtual_time():
        searching = asyncio.create_task(search_in_steps())
        try:
            await asyncio.sleep(0.1)
            circle, held = Circle(), list(map(float, range(others)))
            await asyncio.sleep(lifetime)
            watched, circle = weakref.ref(circle), None
            await asyncio.sleep(kept_for)
            assert watched() is not None
            await asyncio.sleep(gone_within)
            assert (watched(), len(held)) == (None, others)
        finally:
            searching.cancel()
            gc.unfreeze()
            gc.enable()
