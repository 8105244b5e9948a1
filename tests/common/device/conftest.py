import pytest

from tests.support.virtual_time import virtual_time


@pytest.fixture(autouse=True)
async def _clock():
    with virtual_time():
        yield
