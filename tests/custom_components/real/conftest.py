import os

import pytest

from tests.support import need


@pytest.fixture(autouse=True)
def isolated():
    """A real Home Assistant sends multicast as it starts."""
    need("FIELDBRIDGE_ISOLATED" in os.environ, "a network namespace: use scripts/isolated")
