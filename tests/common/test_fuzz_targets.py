"""The fuzzer's targets hold for its seeds, and for everything that it once found."""

import pytest

from tests.fuzz.targets import TARGETS, seeds

FOUND = {"replies": [], "requests": [], "files": []}


@pytest.mark.parametrize("name", TARGETS)
def test_target_holds(name):
    inputs = [b"", *seeds(TARGETS[name]), *FOUND[name]]
    assert len(inputs) > 5
    for data in inputs:
        TARGETS[name](data)
